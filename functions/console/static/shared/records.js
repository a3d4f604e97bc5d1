// Showing and typing an event's record.

import { h } from "./dom.js";
import { parse, stringify } from "./exact.js";
import { field } from "./forms.js";

export const summary = ({ id, ...rest }) => Object.entries(rest).map(([name, value]) => `${name}: ${stringify(value)}`).join(", ");

export const recordField = (record) => field("Record", h("textarea", { name: "record", rows: 5, spellcheck: "false", value: stringify(record, 2) }), "A flat JSON object.");

export function recordIn(text) {
  try {
    return parse(text);
  } catch {
    throw new Error("Record: this is not valid JSON. Check its quotes and commas.");
  }
}
