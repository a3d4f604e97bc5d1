// One subscription: its terms, its current charges, and what can be done to it.

import { call, get, path, post } from "../shared/api.js";
import { reviewChange } from "./change-review.js";
import { closeDialog } from "../shared/closing.js";
import { button, card, dialog, facts, h, heading, loading, submit } from "../shared/dom.js";
import { checkbox, field, form, input, select } from "../shared/forms.js";
import { customerName } from "../shared/lists.js";
import { local } from "../shared/range.js";
import { currentCharges, statusOf, subscriptionName } from "../shared/subscription-summary.js";
import { termsInWords } from "./terms.js";
import { link, onward } from "../shared/view.js";

export function subscriptionPage({ id }) {
  return loading(async () => {
    const subscription = await get(path`v2/subscriptions/${id}`);
    const [customer, inWords] = await Promise.all([get(path`v1/customers/${subscription.customer_id}`), termsInWords(subscription)]);
    return [
      heading(subscriptionName(subscription), [h("a", { href: link("customer", { id: customer.id }) }, customerName(customer)), " ", statusOf(subscription)], actions(subscription)),
      h("div.cards", {}, card("Terms", terms(subscription, inWords)), card("Current charges", loading(() => currentCharges(subscription)))),
    ];
  });
}

function terms(subscription, inWords) {
  const { id, timezone, pending_change: pending } = subscription;
  const drop = () => reviewChange(subscription, "Drop the pending change?", { changes: { pending_change: null } }, (body) => call("PUT", path`v2/subscriptions/${id}`, { body }));
  const ahead = (change) => Object.entries(inWords(change)).map(([name, words]) => (name === "Products" ? words : h("div", {}, h("span.note", {}, `${name}: `), words)));
  return facts({
    ...inWords(subscription),
    Starts: local(subscription.starts_at, timezone),
    Ends: subscription.cancel_at ? local(subscription.cancel_at, timezone) : "Not until it is cancelled",
    "Time zone": timezone,
    Currency: subscription.currency,
    ...(pending && { [`From ${local(pending.apply_at, timezone)}`]: [ahead(pending), button("Drop this change…", drop)] }),
    ...Object.fromEntries(subscription.later_changes.map((each) => [`From ${local(each.apply_at, timezone)}`, ahead(each)])),
    ...(subscription.warnings.length > 0 && { Warning: subscription.warnings.map((each) => h("div", {}, each)) }),
    Id: h("code", {}, id),
  });
}

function actions(subscription) {
  const { id, status, cancel_at } = subscription;
  const reinstate = () => reviewChange(subscription, "Undo the cancellation?", { changes: { cancel_at: null } }, () => post(path`v1/subscriptions/${id}/reinstate`));
  return [
    h("a.button", { href: link("statements", { subscription: id }) }, "Its statements"),
    button("Close now…", () => closeNow(id)),
    status !== "cancelled" && [
      cancel_at ? button("Reinstate…", reinstate) : button("Cancel subscription…", () => cancelDialog(subscription)),
      h("a.button.primary", { href: link("subscription-form", { id }) }, "Edit"),
    ],
  ];
}

function cancelDialog(subscription) {
  const date = input("date", "", { type: "date", required: true, disabled: true });
  const moments = [["period", "At the end of the period"], ["now", "Now"], ["date", "At the start of a day"]];
  const when = select("when", moments, null, { onchange: () => (date.disabled = when.value !== "date") });
  dialog("Cancel the subscription", (close) =>
    form(
      "stack",
      (values) => {
        const cancellation = { cancellation_strategy: values.when === "period" ? "end_of_period" : null, cancel_at: values.date, pro_rata: "pro_rata" in values };
        close();
        reviewChange(subscription, "End this subscription?", { cancellation }, (body) => post(path`v1/subscriptions/${subscription.id}/cancel`, body));
      },
      field("It ends", when),
      field("Day", date, `In ${subscription.timezone}.`),
      checkbox("pro_rata", "Charge fees and seats only for the time that was used"),
      h("div.actions", {}, button("Back", close), submit("Review…")),
    ),
  );
}

function closeNow(subscription) {
  const goOn = onward();
  closeDialog({ subscription }, () => goOn("statements", { subscription }));
}
