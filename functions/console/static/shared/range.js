// The date range and grouping of a view. Days are in UTC, and the last one is included.

import { h, submit } from "./dom.js";
import { field, form, input, select } from "./forms.js";
import { current, go, link } from "./view.js";

const day = (year, month, date) => new Date(Date.UTC(year, month, date)).toISOString().slice(0, 10);

export function presets() {
  const now = new Date();
  const [year, month, date] = [now.getUTCFullYear(), now.getUTCMonth(), now.getUTCDate()];
  return {
    "This month": { from: day(year, month, 1), to: day(year, month + 1, 0), group: "day" },
    "Last month": { from: day(year, month - 1, 1), to: day(year, month, 0), group: "day" },
    "Last 90 days": { from: day(year, month, date - 89), to: day(year, month, date), group: "day" },
    "This year": { from: day(year, 0, 1), to: day(year, 11, 31), group: "month" },
  };
}

export function rangeOf(query) {
  const usual = presets()["This month"];
  return { from: query.from || usual.from, to: query.to || usual.to, group: query.group || usual.group };
}

/** The API's dates, whose end is not included. */
export function dates({ from, to }) {
  const end = new Date(Date.parse(to) + 86_400_000);
  return { start_date: from, end_date: Number.isNaN(end.getTime()) ? to : end.toISOString().slice(0, 10) };
}

export const rangeFields = ({ from, to }) => [
  field("From", input("from", from, { type: "date", required: true })),
  field("To", input("to", to, { type: "date", required: true })),
];

export function rangePicker(page, query) {
  const range = rangeOf(query);
  const shortcuts = Object.entries(presets()).map(([name, preset]) =>
    h("a", { href: link(page, { ...query, ...preset }), onclick: (event) => (event.target.href = link(page, { ...current().query, ...preset })), "aria-current": preset.from === range.from && preset.to === range.to && "true" }, name),
  );
  return form(
    "toolbar",
    (values) => go(page, { ...current().query, ...values }),
    rangeFields(range),
    field("Group by", select("group", [["hour", "Hour"], ["day", "Day"], ["month", "Month"]], range.group)),
    submit("Apply", "quiet"),
    h("nav.presets", { "aria-label": "Common ranges" }, shortcuts),
  );
}

export const moment = (timestamp) => timestamp.replace("T", " ").replace(/(\.\d+)?Z$/, "");

/** On the zone's wall clock, to the second. A midnight is its date. */
export const local = (timestamp, timeZone = "UTC") => new Date(timestamp).toLocaleString("sv", { timeZone }).replace(" 00:00:00", "");

export const period = ({ period_start, period_end }, zone = "UTC") => `${local(period_start, zone)} until ${local(period_end, zone)} ${zone}`;
