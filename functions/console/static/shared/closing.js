// Closing the periods that have ended, ahead of the schedule.

import { all, path, post } from "./api.js";
import { announce, button, dialog, fill, h, submit } from "./dom.js";
import { form } from "./forms.js";

/** For one subscription, for one customer's, or for all. `done` runs when the dialog closes, if anything was tried. */
export function closeDialog({ subscription, customer }, done) {
  const whose = subscription ? "of this subscription" : customer ? `of the subscriptions of ${customer}` : "of every subscription";
  const progress = h("p.note", { role: "status" });
  let tried = false;

  const node = dialog("Close the periods that have ended?", (close) => {
    async function run() {
      const ids = subscription ? [subscription] : (await all("v2/subscriptions", { customer_id: customer })).map((each) => each.id);
      const failures = [];
      let made = 0;
      tried = true;
      for (const [index, id] of ids.entries()) {
        if (!node.open) return;
        fill(progress, `Closing ${index + 1} of ${ids.length}…`);
        try {
          for await (const count of closeAll(id)) made += count;
        } catch (error) {
          if ([401, 403].includes(error.status)) {
            fill(progress);
            throw error;
          }
          failures.push(`${id}: ${error.message}`);
        }
      }
      const outcome = made ? `${made} ${made === 1 ? "statement was" : "statements were"} made.` : "There was nothing to close.";
      fill(progress, made > 0 && outcome);
      if (failures.length) throw new Error(`${failures.length} could not be closed. ${failures.slice(0, 3).join(" ")}`);
      announce(outcome);
      close();
    }

    const consequence = `Each ended period ${whose} gets its statement now, and a statement cannot be undone. Events that arrive later become adjustments. A period in progress stays open.`;
    return form("stack", run, h("p", {}, consequence), progress, h("div.actions", {}, button("Back", close, { autofocus: true }), submit("Close periods")));
  });
  node.addEventListener("close", () => tried && done());
}

async function* closeAll(id) {
  for (let more = true; more; ) {
    const { statements, has_more } = await post(path`v1/subscriptions/${id}/close`, {});
    more = has_more;
    yield statements.length;
  }
}
