// Creating and editing an aggregator.

import { status } from "./aggregators.js";
import { aggregatorTrial } from "./aggregator-trial.js";
import { all, call, get, path, post } from "../shared/api.js";
import { announce, button, card, h, heading, loading, submit } from "../shared/dom.js";
import { typed } from "../shared/exact.js";
import { filterBuilder } from "../shared/filter-builder.js";
import { checkbox, confirm, field, form, input, select, trimmed } from "../shared/forms.js";
import { rowList } from "../shared/rows.js";
import { link, onward } from "../shared/view.js";

const OPERATIONS = Object.entries({ count: "Count", sum: "Sum", unique_count: "Distinct values", max: "Highest", min: "Lowest", average: "Average", latest: "Latest" });
const TYPES = Object.entries({ metered: "Metered: events in a period", licensed: "Licensed: current records, such as seats" });
const COMPARISONS = Object.entries({ gte: "reaches", gt: "goes above", lte: "falls to", lt: "falls below" });
const PERIODS = Object.entries({ days: "Days", weeks: "Weeks", months: "Months", years: "Years" });

export function aggregatorPage({ id }) {
  return [
    heading(id ? "Edit aggregator" : "New aggregator"),
    loading(async () => editor(...(await Promise.all([id ? get(path`v1/aggregators/${id}`) : {}, all("v1/event-types")])))),
  ];
}

function editor(old, eventTypes) {
  const filter = filterBuilder(old.where);
  const thresholds = rowList("threshold", (old.thresholds ?? []).map(threshold));
  const operation = select("operation", OPERATIONS, old.operation);
  const property = input("property", old.property, { required: true, list: "properties" });
  const expression = input("expression", old.expression, { placeholder: "ceil(ms / 1000)" });
  const follow = () => {
    expression.disabled = operation.value === "count";
    property.disabled = expression.disabled || expression.value.trim() !== "";
  };
  operation.addEventListener("change", follow);
  expression.addEventListener("input", follow);
  follow();
  const entity = input("entity", old.entity ?? (eventTypes.length === 1 ? eventTypes[0] : ""), { required: true, list: "event-types" });
  const properties = h("datalist", { id: "properties" });
  const given = (control) => (control.disabled ? null : trimmed(control.value, old[control.name] ?? eventTypes[0]));
  const measure = () => ({ entity: given(entity), operation: operation.value, property: given(property), expression: given(expression), where: filter.read() });
  const trial = aggregatorTrial(measure, properties);
  const goOn = onward();

  async function save(values) {
    const body = {
      ...Object.fromEntries(Object.entries(values).map(([name, value]) => [name, value.trim() || null])),
      ...measure(),
      thresholds: thresholds.read(),
      default_interval_count: typed(values.default_interval_count, "Period length"),
      allow_negative_values: "allow_negative_values" in values,
      aggregate_on_customers_enabled: "aggregate_on_customers_enabled" in values,
    };
    await (old.id ? call("PUT", path`v1/aggregators/${old.id}`, { body }) : post("v1/aggregators", body));
    announce("The aggregator was saved.");
    goOn("aggregators");
  }

  async function remove() {
    await call("DELETE", path`v1/aggregators/${old.id}`);
    announce("The aggregator was deleted.");
    goOn("aggregators");
  }

  const node = form(
    "stack.narrow",
    save,
    old.id && h("p.note", {}, status(old), " A new filter or operation changes usage and charges for past periods too."),
    card(
      "What it measures",
      h(
        "div.grid",
        {},
        field("Name", input("name", old.name, { required: true })),
        field("Unit", input("unit_name", old.unit_name, { placeholder: "calls, GB, seats" })),
        field("Event type", entity),
        field("Type", select("type", TYPES, old.type)),
        field("Operation", operation),
        field("Property", property),
        field("Or an expression", expression),
      ),
      h("datalist", { id: "event-types" }, eventTypes.map((each) => h("option", { value: each }))),
      properties,
      field("Description", input("description", old.description)),
      checkbox("allow_negative_values", "Allow a total below zero", old.allow_negative_values),
      checkbox("aggregate_on_customers_enabled", "List it for every customer, even at zero", old.aggregate_on_customers_enabled),
    ),
    card("Filter", h("p.note", {}, "Without conditions, every event of the type counts."), filter.parts),
    card("Tried on recent events", trial.node),
    card(
      "Thresholds",
      h("p.note", {}, "Judged for each customer and period. Crossing one sends a webhook."),
      h(
        "div.grid",
        {},
        field("Period length", input("default_interval_count", old.default_interval_count ?? 1, { inputmode: "numeric" })),
        field("Period unit", select("default_interval_period", PERIODS, old.default_interval_period ?? "months")),
      ),
      thresholds.node,
      h("div.buttons", {}, button("Add threshold", () => thresholds.add(threshold({})))),
    ),
    h(
      "div.actions",
      {},
      old.id && button("Delete…", () => confirm("Delete this aggregator?", "Its thresholds go with it. The events stay.", "Delete aggregator", remove)),
      h("a.button", { href: link("aggregators") }, "Cancel"),
      submit("Save aggregator"),
    ),
  );
  // A click may add or remove a condition.
  for (const kind of ["input", "click"]) node.addEventListener(kind, trial.soon);
  return node;
}

function threshold(given) {
  const name = input(null, given.name, { "aria-label": "Threshold name", placeholder: "name" });
  const comparison = select(null, COMPARISONS, given.comparison_operator, { "aria-label": "Comparison" });
  const value = input(null, given.threshold_value, { "aria-label": "Threshold value", placeholder: "value", inputmode: "decimal", required: true });
  return {
    parts: [name, comparison, value],
    read: () => ({ id: given.id, name: name.value.trim() || null, comparison_operator: comparison.value, threshold_value: typed(value.value, "Threshold") }),
  };
}
