// The Events page.

import { all, call, get, pause, post } from "../shared/api.js";
import { announce, button, card, dialog, empty, facts, h, heading, loading, submit, table } from "../shared/dom.js";
import { grouped, stringify } from "../shared/exact.js";
import { confirm, field, form, input, select } from "../shared/forms.js";
import { PAGE, cursorPager } from "../shared/lists.js";
import { moment } from "../shared/range.js";
import { recordField, recordIn, summary } from "../shared/records.js";
import { go, link, onward } from "../shared/view.js";

export function eventsPage(query) {
  let type = query.type;
  return [
    heading("Events", "The latest version of each. Times are in UTC.", button("Send a test event", () => sendDialog(type), { class: "primary" })),
    loading(async () => {
      const known = await all("v1/event-types");
      type ||= known[0];
      if (!type) return card(null, empty("No events yet", "Send a test event, or import a file with meterline import."));
      return [filters([...new Set([...known, type])], { ...query, type }), card(null, list({ ...query, type }))];
    }),
  ];
}

function filters(types, query) {
  return form(
    "toolbar",
    (values) => go("events", values),
    field("Event type", select("type", types, query.type)),
    field("Customer", input("customer", query.customer)),
    field("Record id", input("record", query.record)),
    field("From", input("from", query.from, { type: "date" })),
    field("To", input("to", query.to, { type: "date" })),
    field("Order", select("order", [["desc", "Newest first"], ["asc", "Oldest first"]], query.order)),
    submit("Apply", "quiet"),
  );
}

function list(query) {
  // The list follows the stream, so it may still hold an event that has just been deleted.
  const deleted = new Set();
  const region = loading(async () => {
    const page = await get("v1/events", {
      event_type: query.type,
      customer_id: query.customer,
      record_id__in: query.record,
      timestamp_gte: query.from,
      timestamp_lte: query.to && `${query.to}T23:59:59.999999Z`,
      order: query.order,
      cursor: query.cursor,
      take: PAGE,
    });
    const events = page.data.filter((event) => !deleted.has(event.id));
    if (!events.length && !query.cursor) return empty("No events match", "Widen the filters, or choose another event type.");
    const forget = async (event) => {
      deleted.add(event.id);
      await pause(0.3);
      await region.reload();
    };
    const columns = [
      ["Time", (event) => moment(event.timestamp).split(" ").map((part) => [h("span.nowrap", {}, part), " "])],
      ["Customer", (event) => h("a", { href: link("customer", { id: event.customer_id }) }, event.customer_id)],
      ["Record id", (event) => h("code", {}, event.record_id)],
      ["Record", (event) => h("code.clip", {}, summary(event.record)), "wide"],
      [h("span.hidden", {}, "Actions"), (event) => button("Inspect", () => inspect(event, forget), { "aria-label": `Inspect ${event.record_id}` }), "number"],
    ];
    return [table("Events", columns, events), cursorPager("events", query, page.next_cursor, `${events.length} of ${grouped(page.meta.total)} events`)];
  });
  return region;
}

function inspect(event, forget) {
  const about = { "Event type": event.event_type, Customer: event.customer_id, Time: event.timestamp, "Event id": event.id };
  dialog("Event", (close) => {
    async function remove() {
      await call("DELETE", "v1/events", { body: { matching: "record_ids", record_ids: [event.record_id], event_type: event.event_type } });
      close();
      announce("The event was deleted.");
      forget(event);
    }
    const warning = `The record ${event.record_id} will be erased, and the usage of ${event.customer_id} will change. This cannot be undone.`;
    return [
      facts(about),
      h("pre", { tabindex: 0 }, stringify(event.record, 2)),
      h("div.actions", {}, button("Delete…", () => confirm("Delete this event?", warning, "Delete event", remove)), button("Close", close, { autofocus: true })),
    ];
  });
}

function sendDialog(type) {
  const goOn = onward();
  dialog("Send a test event", (close) =>
    form(
      "stack",
      async (values) => {
        const event = { ...values, record: recordIn(values.record) };
        const { status } = await post("v1/events", event);
        close();
        announce(`The event was sent: ${status}.`);
        // A look-up by record id sees the event at once.
        goOn("events", { type: event.event_type, record: String(event.record.id) });
      },
      h("p.note", {}, "It is stored and counted like any other event, until you delete it."),
      field("Event type", input("event_type", type, { required: true })),
      field("Customer", input("customer_id", "", { required: true }), "An id or external id."),
      field("Time", input("timestamp", new Date().toISOString(), { required: true })),
      recordField({ id: `test-${Date.now()}` }),
      h("div.actions", {}, button("Cancel", close), submit("Send event")),
    ),
  );
}
