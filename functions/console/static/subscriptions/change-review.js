// Showing what a change to a subscription does to its charges, before it is saved.

import { path, post } from "../shared/api.js";
import { billTable } from "../shared/bill.js";
import { announce, button, dialog, facts, h, loading, submit } from "../shared/dom.js";
import { isZero, money, signed } from "../shared/exact.js";
import { form } from "../shared/forms.js";
import { local } from "../shared/range.js";
import { onward } from "../shared/view.js";

/** `proposed` has `changes` or a `cancellation`, which `save` is given. */
export function reviewChange({ id, timezone, pending_change }, title, proposed, save) {
  const keepsPending = Boolean(pending_change && proposed.changes?.products && !proposed.changes.apply_at);
  const goOn = onward();
  dialog(title, (close) => {
    async function accept() {
      await save(proposed.changes ?? proposed.cancellation);
      close();
      announce("The subscription was changed.");
      goOn("subscription", { id });
    }

    const saving = Object.assign(submit("Save the change"), { disabled: true });
    const effect = loading(async () => {
      const { before, after, difference } = await post(path`v2/subscriptions/${id}/preview`, proposed);
      saving.disabled = false;
      return [
        h("p", {}, isZero(difference) ? "The charge so far stays the same." : "The charge so far changes.", " These totals, with tax, are for this subscription's period in progress and any earlier one that the change alters."),
        facts({ "As it is": money(before.total_amount, before), "With the change": money(after.total_amount, after), Difference: h("strong", {}, signed(difference, after)) }),
        after.lines.length > 0 && billTable(after, { zone: timezone, label: "Charges with the change" }),
        keepsPending && h("p.notice", {}, `The pending change still applies from ${local(pending_change.apply_at, timezone)}, to the products that it changes.`),
      ];
    });
    return form("stack", accept, effect, h("div.actions", {}, button("Back", close, { autofocus: true }), saving));
  });
}
