// One statement, laid out to be printed too.

import { get, path } from "../shared/api.js";
import { billTable, lastEnd, periodsOf } from "../shared/bill.js";
import { button, card, facts, h, heading, loading, submit } from "../shared/dom.js";
import { form } from "../shared/forms.js";
import { customerCell, customersOf, orMissing } from "../shared/lists.js";
import { local } from "../shared/range.js";
import { download } from "./statement-csv.js";
import { link } from "../shared/view.js";

export function statementPage({ id }) {
  return loading(async () => {
    const statement = await get(path`v1/statements/${id}`);
    const [customers, subscription] = await Promise.all([customersOf([statement]), get(path`v2/subscriptions/${statement.subscription_id}`).catch(orMissing)]);
    const [customer, zone] = [customers.get(statement.customer_id), subscription?.timezone ?? "UTC"];
    const periods = periodsOf(statement, zone);
    const about = facts({
      Customer: [customerCell(customers)(statement), customer?.name && customer.external_id && ` (${customer.external_id})`],
      Subscription: subscription ? h("a", { href: link("subscription", { id: subscription.id }) }, subscription.name || subscription.id) : `${statement.subscription_id} (deleted)`,
      Period: periods.length === 1 ? periods[0] : periods.length ? `Several, until ${local(lastEnd(statement.lines), zone)} ${zone}` : "None; it only corrects earlier statements",
      Closed: `${local(statement.closed_at, zone)} ${zone}`,
      "Tax rate": statement.tax_rate ? `${statement.tax_rate}%` : "None",
      Id: h("code", {}, statement.id),
    });
    return h(
      "div.stack.narrow.statement",
      {},
      heading(
        `Statement no. ${statement.number}`,
        null,
        button("Print", () => print()),
        form("download", () => download(`${statement.id}.csv`, { subscription_id: statement.subscription_id, id: statement.id }), submit("Download CSV")),
      ),
      card(null, about),
      card(null, billTable(statement, { subscription: subscription?.id, zone, label: "Statement" })),
      h("p.note.on-screen", {}, "The CSV has amounts in the currency's minor unit, such as cents, and times in UTC."),
      statement.adjustments.length > 0 &&
        h("p.note", {}, "An adjustment bills or credits what changed in a period after its statement was made, at that period's prices and tax rate."),
    );
  });
}
