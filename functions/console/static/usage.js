// The Usage page: a card for each aggregator, over all customers.

import { all, get, path } from "./api.js";
import { barChart } from "./chart.js";
import { badge, card, empty, h, heading, loading, table } from "./dom.js";
import { grouped } from "./exact.js";
import { customerLabel, customerLink, headline, invalid, measures, nameOf, thresholdLines, timeChart } from "./figures.js";
import { dates, rangeOf, rangePicker } from "./range.js";
import { link } from "./view.js";

const TOP = 5;

export function usagePage(query) {
  const range = rangeOf(query);
  return [
    heading("Usage", "All customers. Days are in UTC."),
    rangePicker("usage", query),
    loading(async () => {
      const aggregators = await all("v1/aggregators");
      if (!aggregators.length) {
        return card(null, empty("No aggregators yet", ["An aggregator turns events into a number. ", h("a", { href: link("aggregator") }, "Create the first one"), "."]));
      }
      return h("div.cards", {}, aggregators.map((each) => card(nameOf(each), h("p.note", {}, measures(each)), loading(() => figures(each, range)))));
    }),
  ];
}

async function figures(aggregator, range) {
  const base = path`v1/aggregators/${aggregator.id}/usage`;
  const [series, customers] = await Promise.all([
    get(`${base}/timeseries`, { ...dates(range), group_by: range.group }),
    get(`${base}/group-by-customer`, { ...dates(range), take: 100 }),
  ]);
  if (!customers.data.length) return [headline(aggregator, series), empty("No usage in this range", "Try another range, or look at the events.")];
  const columns = [
    ["Top customers", (row) => [customerLink(row, range), " ", invalid(aggregator, row.invalid_count)]],
    ["Events", (row) => grouped(row.count), "number"],
    ["Total", (row) => grouped(row.total), "number"],
  ];
  const [shown, rest] = [customers.data.slice(0, TOP), customers.data.slice(TOP)];
  const strangers = rest.filter((row) => !row.registered).length;
  const summary = [`The next ${rest.length}, of ${grouped(customers.meta.total)} customers `, strangers > 0 && badge(`${strangers} unregistered`, "warning")];
  return [
    headline(aggregator, series),
    aggregator.type === "licensed" ? byCustomer(aggregator, customers.data) : timeChart(aggregator, series, range.group),
    table(`Top customers of ${nameOf(aggregator)}`, columns, shown),
    rest.length > 0 && h("details", {}, h("summary", {}, summary), table("More customers", columns, rest)),
  ];
}

/** Licensed usage is today's in any range, so a chart over time would be flat and would mislead. */
function byCustomer(aggregator, customers) {
  const bars = customers.slice(0, 12).map((row) => ({ tick: customerLabel(row).slice(0, 12), label: customerLabel(row), value: row.total }));
  return [barChart(`${nameOf(aggregator)} today, by customer`, bars, thresholdLines(aggregator)), h("p.note", {}, "As of today, whatever the range.")];
}
