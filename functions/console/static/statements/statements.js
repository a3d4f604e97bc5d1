// The list of statements.

import { get } from "../shared/api.js";
import { lastEnd } from "../shared/bill.js";
import { closeDialog } from "../shared/closing.js";
import { customerField } from "../shared/customer-field.js";
import { badge, button, card, empty, h, heading, loading, submit, table } from "../shared/dom.js";
import { grouped, money } from "../shared/exact.js";
import { field, form, input } from "../shared/forms.js";
import { PAGE, cursorPager, customerCell, customersOf } from "../shared/lists.js";
import { dates, local } from "../shared/range.js";
import { download } from "./statement-csv.js";
import { go, link, onward } from "../shared/view.js";

const filtersOf = ({ customer, subscription, from, to }) => ({
  customer_id: customer,
  subscription_id: subscription,
  closed_at__gte: from,
  closed_at__lt: to && dates({ to }).end_date,
});

export function statementsPage(query) {
  const goOn = onward();
  const { subscription, customer } = query;
  const only = subscription && ["Only those of ", h("a", { href: link("subscription", { id: subscription }) }, "one subscription"), ". ", h("a", { href: link("statements") }, "Show all")];
  return [
    heading(
      "Statements",
      only || "What to invoice for each period. A statement never changes. Times are in UTC.",
      button("Close now…", () => closeDialog({ subscription, customer }, () => goOn("statements", { subscription, customer })), { class: "primary" }),
    ),
    form(
      "toolbar",
      (values) => go("statements", { subscription, ...values }),
      customerField(customer),
      field("Closed from", input("from", query.from, { type: "date" })),
      field("Closed to", input("to", query.to, { type: "date" })),
      submit("Apply", "quiet"),
    ),
    card(null, loading(() => list(query))),
  ];
}

/** A period that is billed in advance only begins at the statement's `period_end`. */
function inAdvance({ lines }) {
  const end = lastEnd(lines.filter((line) => line.in_advance));
  return end && h("small", {}, `In advance until ${local(end)}`);
}

async function list(query) {
  const page = await get("v1/statements", { ...filtersOf(query), cursor: query.cursor, take: PAGE });
  if (!page.data.length) {
    const filtered = Object.values(filtersOf(query)).some(Boolean);
    return empty(filtered ? "No statement matches" : "No statements yet", "One is made by itself after each period of a subscription has ended, by default three days later.");
  }
  const columns = [
    ["Statement", (each) => [h("a.nowrap", { href: link("statement", { id: each.id }) }, `No. ${each.number}`), " ", each.adjustments.length > 0 && badge("Adjusts", "warning"), h("small.narrow-only", {}, local(each.period_end)), inAdvance(each)]],
    ["Customer", customerCell(await customersOf(page.data))],
    ["Period end", (each) => local(each.period_end), "wide"],
    ["Closed", (each) => local(each.closed_at).slice(0, 10), "wide"],
    ["Total", (each) => money(each.total_amount, each), "number"],
  ];
  const count = `${grouped(page.meta.total)} ${String(page.meta.total) === "1" ? "statement" : "statements"}`;
  return [
    table("Statements", columns, page.data),
    cursorPager("statements", query, page.next_cursor, count),
    form("toolbar", () => download("statements.csv", filtersOf(query)), submit("Download all as CSV", "quiet"), h("p.note", {}, "Its amounts are in the minor unit, such as cents.")),
  ];
}
