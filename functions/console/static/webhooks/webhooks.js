// The Webhooks page: endpoints, and the messages that were sent to them.

import { all, get, path, pause, post } from "../shared/api.js";
import { announce, badge, button, card, dialog, empty, facts, h, heading, loading, submit, table } from "../shared/dom.js";
import { MESSAGE_TYPES, endpointDialog } from "./endpoint-form.js";
import { stringify } from "../shared/exact.js";
import { field, form, select } from "../shared/forms.js";
import { PAGE, cursorPager } from "../shared/lists.js";
import { local } from "../shared/range.js";
import { go, onward } from "../shared/view.js";

const STATUSES = { failed: ["Failed", "bad"], pending: ["Pending", "warning"], succeeded: ["Delivered", "good"] };

export function webhooksPage(query) {
  const goOn = onward();
  const reopen = () => goOn("webhooks", query);
  return [
    heading("Webhooks", "Messages that Meterline sends to your systems. Times are in UTC.", button("New endpoint", () => endpointDialog({}, reopen), { class: "primary" })),
    loading(async () => {
      const endpoints = await all("v1/webhooks/endpoints");
      const columns = [
        ["Address", (each) => [h("code", {}, each.url), h("small", {}, each.description)]],
        ["Messages", (each) => (each.event_types?.length ? each.event_types.join(", ") : "All"), "wide"],
        [h("span.hidden", {}, "Actions"), (each) => button("Edit", () => endpointDialog(each, reopen), { "aria-label": `Edit ${each.url}` }), "number"],
      ];
      return [
        card("Endpoints", endpoints.length ? table("Endpoints", columns, endpoints) : empty("No endpoints yet", "Add an address to be told of closed statements, thresholds and low balances.")),
        card(
          "Messages",
          form("toolbar", (values) => go("webhooks", values), field("Type", select("type", [["", "All"], ...MESSAGE_TYPES], query.type)), submit("Apply", "quiet")),
          messages(query, endpoints),
        ),
      ];
    }),
  ];
}

/** That of the delivery which has fared worst. */
function statusOf({ deliveries }) {
  const worst = Object.keys(STATUSES).find((status) => deliveries.some((each) => each.status === status));
  return worst ? badge(...STATUSES[worst]) : badge("Not sent", "plain", "No endpoint wanted it.");
}

function messages(query, endpoints) {
  const region = loading(async () => {
    const page = await get("v1/webhooks/messages", { event_type: query.type, iterator: query.cursor, limit: PAGE });
    if (!page.data.length) return empty("No messages", "They are kept for 30 days.");
    const columns = [
      ["Time", (each) => local(each.created_at), "wide"],
      ["Type", (each) => [h("code", {}, each.event_type), h("small.narrow-only", {}, local(each.created_at))]],
      ["Status", statusOf],
      [h("span.hidden", {}, "Actions"), (each) => button("Inspect", () => inspect(each.id, endpoints, region.reload), { "aria-label": `Inspect ${each.id}` }), "number"],
    ];
    return [table("Messages", columns, page.data), cursorPager("webhooks", query, page.meta.iterator)];
  });
  return region;
}

function inspect(id, endpoints, changed) {
  const route = path`v1/webhooks/messages/${id}`;
  const urlOf = ({ endpoint_id }) => endpoints.find((each) => each.id === endpoint_id)?.url ?? "A deleted endpoint";
  const outcome = (each) => [badge(each.status_code ? String(each.status_code) : "No reply", each.succeeded ? "good" : "bad"), h("small", {}, each.error ?? each.response)];
  const details = loading(async () => {
    const message = await get(route);
    const delivery = (each) => h("div", {}, badge(...STATUSES[each.status]), ` ${urlOf(each)}`, each.next_attempt_at && `, next try at ${local(each.next_attempt_at)}`);
    return [
      facts({ Type: message.event_type, Time: local(message.created_at), Deliveries: message.deliveries.length ? message.deliveries.map(delivery) : "None" }),
      message.attempts.length > 0 && table("Attempts", [["Attempt", (each) => [local(each.attempted_at), h("small", {}, urlOf(each))]], ["Reply", outcome]], message.attempts),
      h("pre", { tabindex: 0 }, stringify(message.payload, 2)),
    ];
  });

  async function resend({ endpoint }) {
    await post(`${route}/resend`, { endpoint_id: endpoint || null });
    announce("The message is being sent again.");
    await pause(1);
    await Promise.all([details.reload(), changed()]);
  }

  const targets = [["", "Every endpoint that wants it"], ...endpoints.map((each) => [each.id, each.url])];
  dialog("Message", (close) => [
    details,
    form("stack", resend, field("Resend to", select("endpoint", targets)), h("div.actions", {}, button("Refresh", details.reload), submit("Resend", "quiet"), button("Close", close, { autofocus: true }))),
  ]);
}
