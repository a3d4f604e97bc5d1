// The table of a period's charges, or of a statement.

import { badge, h, table } from "./dom.js";
import { grouped, money } from "./exact.js";
import { period } from "./range.js";
import { link } from "./view.js";

const BOUNDS = { min_amount: "up to the minimum", max_amount: "down to the maximum", not_below_zero: "credit limited to the charge" };

const SHORTFALLS = { minimum_invoice_fee: "Shortfall from the minimum", commitment: "Shortfall from the commitment" };

export function lineName(line) {
  const part = partOf(line);
  return SHORTFALLS[line.type] ?? (part ? `${line.product_name} · ${part}` : line.product_name);
}

function partOf({ type, product_name, price_group, adjustment }) {
  if (type === "overage") return "overage";
  if (type === "discount") return !/discount/i.test(product_name) && "discount";
  return price_group ? price_group.name || price_group.id : BOUNDS[adjustment];
}

/** A bound, a discount and a shortfall follow from other lines, so they have no quantity and no events. */
const isDerived = (line) => Boolean(line.adjustment) || !line.product_id;

/** How a discount or a shortfall came about. */
function reckoning({ type, base_amount, discount_percent, discount_amount, amount_excluding_tax }, bill) {
  const base = money(base_amount, bill);
  if (type === "discount") return discount_percent ? `${discount_percent}% of ${base}` : `Up to ${money(discount_amount, bill)} off ${base}`;
  const least = BigInt(String(base_amount)) + BigInt(String(amount_excluding_tax));
  return `${money(least, bill)}, less the ${base} that the ${type === "commitment" ? "term" : "period"} comes to`;
}

/** The end of the last of these lines to end. */
export const lastEnd = (lines) => lines.map((line) => line.period_end).sort((one, other) => Date.parse(one) - Date.parse(other)).at(-1);

/** An average has up to 38 digits, which would push the amounts off the page. */
const figure = (text) => (text.length > 20 ? h("span.long", {}, text) : text);

export const periodsOf = (bill, zone) => [...new Set(bill.lines.map((line) => period(line, zone)))];

/** Given `subscription`, its id, a product's line leads to its events. Periods are written in `zone`. */
export function billTable(bill, { subscription, zone, label = "Charges" }) {
  const row = (kind, title, quantity, amount) =>
    h(`tr.${kind}`, {}, h("td", {}, title), h("td.number", {}, quantity != null && figure(grouped(quantity))), h("td.number", {}, figure(money(amount, bill))));

  const named = (line) => [linked(line), line.in_advance && [" ", badge("In advance")]];

  function linked(line) {
    // Overage is what a balance left uncovered, which no list of events shows.
    if (!subscription || isDerived(line) || ["overage", "waived_before"].includes(line.type)) return lineName(line);
    const which = { subscription, product: line.product_id, group: line.price_group?.id, start: line.period_start };
    return h("a", { href: link("line", which), title: "See the events behind this line" }, lineName(line));
  }

  const dated = periodsOf(bill, zone).length > 1;
  const lines = bill.lines.map((line) => [
    row(
      "line",
      [named(line), dated && h("small", {}, period(line, zone)), line.base_amount != null && h("small", {}, reckoning(line, bill)), line.billed_elsewhere.length > 0 && h("small", {}, "Some or all of its usage is billed by another subscription"), line.parts.length > 0 && h("small", {}, "Shares its tiers and bounds with the rest of its period"), Number(line.unpriced_count) > 0 && h("small", {}, `Events without a value or a price: ${grouped(line.unpriced_count)}`)],
      isDerived(line) ? null : line.quantity,
      line.amount_excluding_tax,
    ),
    line.tiers.map((tier) => row("tier", `Tier ${tier.tier}: ${tierRange(tier)}`, tier.quantity, tier.amount_exact)),
    bounded(line) && row("tier", "Set by the product's minimum or maximum", null, line.amount_exact),
  ]);
  const adjustments = (bill.adjustments ?? []).map((each) => {
    if (each.type === "one_off") return row("line.adjustment", [String(each.amount_excluding_tax).startsWith("-") ? "Credit note: " : "One-off charge: ", each.description], null, each.amount_excluding_tax);
    const corrects = h("small", {}, `Corrects ${period(each, zone)}, on `, h("a", { href: link("statement", { id: each.statement_id }) }, each.statement_id));
    if (each.type === "waived_before") return row("line.adjustment", ["Less what was waived: ", named(each), corrects], null, each.amount_excluding_tax);
    const title = [each.waived ? `Waived adjustment of ${money(each.amount_excluding_tax, bill)}: ` : "Adjustment: ", named(each), corrects];
    return row("line.adjustment", title, isDerived(each) ? null : each.quantity, each.waived ? "0" : each.amount_excluding_tax);
  });
  const sums = [row("sum", "Subtotal", null, bill.amount_excluding_tax), row("sum", "Tax", null, bill.tax_amount), row("grand", "Total", null, bill.total_amount)];
  const node = table(label, [["Product"], ["Quantity", null, "number"], ["Amount", null, "number"]], []);
  for (const each of [lines, adjustments, sums].flat(Infinity)) if (each) node.querySelector("tbody").append(each);
  return node;
}

/** Whether the line is not the sum of its tiers. This decides only whether to say so. */
const bounded = (line) => line.tiers.length > 0 && Math.abs(line.tiers.reduce((sum, tier) => sum + Number(tier.amount_exact), 0) - Number(line.amount_exact)) > 0.001;

function tierRange({ tier, above, up_to }) {
  if (String(tier) === "1") return up_to ? `up to ${grouped(up_to)}` : "all units";
  return `above ${grouped(above)}${up_to ? `, up to ${grouped(up_to)}` : ""}`;
}
