// The Usage page: a card for each aggregator, over all customers.

import { all, get, path } from "../shared/api.js";
import { badge, card, empty, h, heading, loading, table } from "../shared/dom.js";
import { grouped } from "../shared/exact.js";
import { customerLabel, customerLink, invalid, measures, nameOf } from "../shared/figures.js";
import { field, select } from "../shared/forms.js";
import { nextStep } from "./next-step.js";
import { dates, rangeOf, rangePicker } from "../shared/range.js";
import { levelChart, usageChart } from "../shared/usage-charts.js";

const TOP = 5;

export function usagePage(query) {
  return [
    heading("Usage", "All customers. Days are in UTC."),
    loading(async () => {
      const aggregators = await all("v1/aggregators");
      const step = await nextStep(aggregators);
      if (!aggregators.length) return step;
      const cards = aggregators.map((each) => card(nameOf(each), h("p.note", {}, measures(each)), loading(() => figures(each, query))));
      return [step, rangePicker("usage", query), h("div.cards", {}, cards)];
    }),
  ];
}

async function figures(aggregator, query) {
  const [base, range] = [path`v1/aggregators/${aggregator.id}/usage`, rangeOf(query)];
  const customers = await get(`${base}/group-by-customer`, { ...dates(range), take: 100 });
  if (!customers.data.length) return empty("No usage in this range", "Try another range, or look at the events.");
  const columns = [
    ["Top customers", (row) => [customerLink(row, range), " ", invalid(aggregator, row.invalid_count)]],
    ["Events", (row) => grouped(row.count), "number"],
    ["Total", (row) => grouped(row.total), "number"],
  ];
  const [shown, rest] = [customers.data.slice(0, TOP), customers.data.slice(TOP)];
  const strangers = rest.filter((row) => !row.registered).length;
  const summary = [`The next ${rest.length}, of ${grouped(customers.meta.total)} customers `, strangers > 0 && badge(`${strangers} unregistered`, "warning")];
  return [
    usageChart(aggregator, base, query, () => seats(aggregator, customers.data, range)),
    table(`Top customers of ${nameOf(aggregator)}`, columns, shown),
    rest.length > 0 && h("details", {}, h("summary", {}, summary), table("More customers", columns, rest)),
  ];
}

/** The past of seats is read for one customer at a time. */
function seats(aggregator, customers, range) {
  const choice = select(null, customers.map((row) => [row.customer_id, customerLabel(row)]), null, { onchange: () => chart.reload() });
  const chart = loading(() => levelChart(aggregator, path`v1/customers/${choice.value}/usage/${aggregator.id}`, range));
  return [h("div.toolbar", {}, field("Over time, for", choice)), chart];
}
