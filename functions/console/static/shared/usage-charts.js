// Charts of an aggregator's usage. `base` is the path of its reads, for one customer or for all.

import { get } from "./api.js";
import { barChart, stackedChart, stepChart } from "./chart.js";
import { fill, h, loading, submit, table } from "./dom.js";
import { grouped } from "./exact.js";
import { headline, nameOf, thresholdLines } from "./figures.js";
import { field, form, input } from "./forms.js";
import { propertiesOf, recentRecords } from "./properties.js";
import { dates, rangeOf } from "./range.js";
import { remember } from "./view.js";

const TICKS = {
  month: { month: "short", year: "numeric" },
  day: { month: "short", day: "numeric" },
  hour: { month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", hourCycle: "h23" },
};
const DAY = 86_400_000;

function pointsOf({ timeseries }, group) {
  const format = new Intl.DateTimeFormat("en", { ...TICKS[group], timeZone: "UTC" }).format;
  return timeseries.map(({ tick, count }) => ({ tick: format(new Date(tick)), label: format(new Date(tick)), value: count, at: Date.parse(tick) }));
}

/** A total goes on unchanged into the future, which is not worth drawing. */
function untilNow(points) {
  const last = points.findLastIndex((each, index) => each.at <= Date.now() || String(each.value) !== String(points[index - 1]?.value));
  return points.map((each, index) => (index > last ? { ...each, value: null } : each));
}

/** The total and its chart, with a field to break them down. `ofSeats` draws a licensed aggregator's chart. */
export function usageChart(aggregator, base, query, ofSeats) {
  const [range, name] = [rangeOf(query), `by.${aggregator.id}`];
  const licensed = aggregator.type === "licensed";
  let by = query[name];
  const region = loading(async () => {
    const series = await get(`${base}/timeseries`, { ...dates(range), group_by: licensed ? "month" : range.group, by: by && JSON.stringify([by]) });
    const total = [headline(aggregator, series), licensed && h("p.note", {}, "The total is today's, whatever the range.")];
    if (by) return [total, breakdown(aggregator, series, by, range.group)];
    return [total, licensed ? await ofSeats() : barChart(`${nameOf(aggregator)} by ${range.group}`, pointsOf(series, range.group))];
  });

  const options = h("datalist", { id: `properties-${aggregator.id}` });
  async function offer() {
    if (options.firstChild) return;
    fill(options, propertiesOf(await recentRecords(aggregator.entity).catch(() => [])).filter((each) => each !== "id").map((each) => h("option", { value: each })));
  }

  function apply(values) {
    by = values.by;
    remember({ [name]: by });
    return region.reload();
  }

  const control = input("by", by, { list: options.id, placeholder: "a property", onfocus: offer });
  return [region, form("toolbar", apply, field("Break down by", control), options, submit("Show", "quiet"))];
}

function breakdown(aggregator, series, by, group) {
  const labelOf = (each) => (each.other ? "All others" : (each.key[by] ?? `Without ${by}`));
  const groups = series.series.map((each, index) => ({ label: labelOf(each), total: each.total, points: pointsOf(each, group), kind: `group-${Math.min(index, 7)}` }));
  const charted = aggregator.type !== "licensed" && groups.length > 0;
  const swatch = (each) => [charted && h(`span.swatch.${each.kind}`), each.label];
  const adds = ["count", "sum"].includes(aggregator.operation);
  return [
    charted && stackedChart(`${nameOf(aggregator)} by ${by}`, groups, adds),
    table(`${nameOf(aggregator)} by ${by}`, [[by, swatch], ["Total", (each) => grouped(each.total), "number"]], groups),
  ];
}

export async function levelChart(aggregator, base, range) {
  const series = await get(`${base}/timeseries`, { ...dates(range), group_by: range.group, running: true });
  return stepChart(`${nameOf(aggregator)} at the end of each ${range.group}`, untilNow(pointsOf(series, range.group)), thresholdLines(aggregator));
}

/** Over the period that thresholds are judged on. */
export async function runningChart(aggregator, base, { period_start, period_end }) {
  const days = (Date.parse(period_end) - Date.parse(period_start)) / DAY;
  const group = days <= 2 ? "hour" : days <= 400 ? "day" : "month";
  const series = await get(`${base}/timeseries`, { start_date: period_start, end_date: period_end, group_by: group, running: true });
  return stepChart(`${nameOf(aggregator)}, running total`, untilNow(pointsOf(series, group)), thresholdLines(aggregator));
}
