// One customer's usage: a card for each aggregator.

import { all, get, path } from "../shared/api.js";
import { badge, card, empty, h, loading } from "../shared/dom.js";
import { grouped } from "../shared/exact.js";
import { nameOf } from "../shared/figures.js";
import { dates, period, rangeOf } from "../shared/range.js";
import { levelChart, runningChart, usageChart } from "../shared/usage-charts.js";
import { link } from "../shared/view.js";

const SIGNS = { gte: "at least", gt: "above", lte: "at most", lt: "below" };

export async function customerUsage(query) {
  const [aggregators, used] = await Promise.all([all("v1/aggregators"), get(path`v1/customers/${query.id}/usage`, dates(rangeOf(query)))]);
  const shown = aggregators.filter((each) => each.thresholds.length || each.type === "licensed" || used.some((one) => one.aggregator_id === each.id));
  if (!shown.length) return card(null, empty("No usage in this range", "Try another range."));
  return h("div.cards", {}, shown.map((each) => card(nameOf(each), figures(each, query))));
}

function figures(aggregator, query) {
  const [base, range] = [path`v1/customers/${query.id}/usage/${aggregator.id}`, rangeOf(query)];
  const licensed = aggregator.type === "licensed";
  const events = link("events", { type: aggregator.entity, customer: query.id, ...(licensed ? {} : { from: range.from, to: range.to }) });
  return [
    usageChart(aggregator, base, query, () => levelChart(aggregator, base, range)),
    aggregator.thresholds.length > 0 && loading(() => thresholds(aggregator, base)),
    h("p", {}, h("a", { href: events }, "See the events")),
  ];
}

async function thresholds(aggregator, base) {
  const now = await get(base);
  const licensed = aggregator.type === "licensed";
  return [
    h("h3", {}, licensed ? "Thresholds" : `Running total and thresholds, ${period(now)}`),
    !licensed && (await runningChart(aggregator, base, now)),
    now.thresholds.map((each, index) => threshold(each, aggregator.thresholds[index], now.total)),
  ];
}

function threshold({ name, threshold_value, reached }, { comparison_operator }, total) {
  return h(
    "div.limit",
    {},
    h("span", {}, `${name || "Threshold"} (${SIGNS[comparison_operator]} ${grouped(threshold_value)}): now ${grouped(total)}`),
    badge(reached ? "Reached" : "Not reached", reached ? "bad" : "good"),
  );
}
