// The pieces that the usage and customer pages share.

import { badge, h } from "./dom.js";
import { grouped, isZero } from "./exact.js";
import { link } from "./view.js";

const OPERATIONS = { sum: "Sum of", unique_count: "Distinct", max: "Highest", min: "Lowest", average: "Average", latest: "Latest" };

export const nameOf = (aggregator) => aggregator.name || aggregator.id;

export function measures({ operation, property, expression, entity, where }) {
  const what = operation === "count" ? `Count of ${entity}` : `${OPERATIONS[operation]} ${expression ?? property} in ${entity}`;
  return where.fields.length ? `${what}, filtered` : what;
}

export const headline = (aggregator, { total, invalid_count }) =>
  h("p.total", {}, h("strong", {}, grouped(total)), " ", h("span", {}, aggregator.unit_name), " ", invalid(aggregator, invalid_count));

export function invalid(aggregator, count) {
  const why = `In these events ${aggregator.expression ?? aggregator.property} has no usable value, so they add nothing.`;
  return !isZero(count) && badge(`${grouped(count)} invalid ${String(count) === "1" ? "value" : "values"}`, "warning", why);
}

export const customerLabel = (row) => row.name || row.external_id || row.customer_id;

export const customerLink = (row, query) => [
  h("a", { href: link("customer", { ...query, id: row.customer_id }) }, customerLabel(row)),
  " ",
  !row.registered && badge("Unregistered", "warning", "Events carry this name, but no customer has it. Nobody is billed for them."),
];

export const thresholdLines = (aggregator) => aggregator.thresholds.map((each) => ({ label: each.name || "Threshold", value: each.threshold_value }));
