// Building an aggregator's filter out of conditions and groups.

import { button, h } from "./dom.js";
import { input, select, trimmed } from "./forms.js";
import { rowList } from "./rows.js";

const MAX_DEPTH = 4;
const OPERATORS = Object.entries({
  equals: "is",
  not: "is not",
  in: "is one of",
  notIn: "is none of",
  gt: "is above",
  gte: "is at least",
  lt: "is below",
  lte: "is at most",
  contains: "contains",
  startsWith: "starts with",
  endsWith: "ends with",
  isNull: "is missing",
  isNotNull: "is present",
});

export function filterBuilder({ conditional = "and", fields = [] } = {}, depth = 1) {
  const match = select(null, [["and", "all"], ["or", "any"]], conditional, { "aria-label": "Match" });
  const group = (where) => ({ ...filterBuilder(where, depth + 1), noun: "group" });
  const members = rowList("condition", fields.map((each) => (each.fields ? group(each) : condition(each))));
  const actions = [
    button("Add condition", () => members.add(condition({}))),
    depth < MAX_DEPTH && button("Add group", () => members.add(group({ conditional: "or", fields: [{}] }))),
  ];
  return {
    parts: h("div.group", {}, h("p", {}, "Match ", match, " of these:"), members.node, h("div.buttons", {}, actions)),
    read: () => ({ conditional: match.value, fields: members.read() }),
  };
}

function condition(given) {
  const shown = Array.isArray(given.value) ? given.value.join(", ") : String(given.value ?? "");
  const property = input(null, given.property, { "aria-label": "Filter property", placeholder: "property", required: true, list: "properties" });
  const operator = select(null, OPERATORS, given.operator, { "aria-label": "Operator" });
  const value = input(null, shown, { "aria-label": "Value" });
  const follow = () => {
    value.disabled = operator.value.startsWith("is");
    value.placeholder = value.disabled ? "" : ["in", "notIn"].includes(operator.value) ? "a, b, c" : "value";
  };
  operator.addEventListener("change", follow);
  follow();

  function read() {
    // What was not edited goes back as it came: a number or an array is not quite its text.
    const listed = ["in", "notIn"].includes(operator.value);
    const kept = value.value === shown && given.value != null && (listed || !Array.isArray(given.value));
    return { property: trimmed(property.value, given.property), operator: operator.value, value: value.disabled ? null : kept ? given.value : value.value };
  }

  return { parts: [property, operator, value], read };
}
