// Creating and editing a product.

import { all, call, get, path, post } from "../shared/api.js";
import { announce, button, card, fill, h, heading, loading, submit } from "../shared/dom.js";
import { typed } from "../shared/exact.js";
import { measures, nameOf } from "../shared/figures.js";
import { checkbox, field, form, input, select } from "../shared/forms.js";
import { priceList } from "./price-list.js";
import { rowList } from "../shared/rows.js";
import { link, onward } from "../shared/view.js";

const TYPES = Object.entries({
  dynamic: "Usage in each period",
  seat: "Seats, or another level",
  flat_fee: "A flat fee",
  credit: "Prepaid credits",
});

export function productPage({ id }) {
  return [
    heading(id ? "Edit product" : "New product"),
    loading(async () => editor(...(await Promise.all([id ? get(path`v1/products/${id}`) : {}, all("v1/aggregators"), get("v1/currencies")])))),
  ];
}

function editor(old, aggregators, currencies) {
  const type = select("type", TYPES, old.type, { disabled: Boolean(old.id), onchange: follow });
  const [measure, pricing] = [h("div.stack"), h("div.stack")];
  let readMeasure, prices;

  function follow() {
    const chosen = (type.value === "credit" ? creditFields : aggregatorField)(old, aggregators, type.value);
    prices = priceList(old.price_configurations, type.value, currencies);
    readMeasure = chosen.read;
    fill(measure, chosen.parts);
    fill(pricing, prices.parts);
  }

  async function save({ name, unit_name, description, archived }) {
    const goOn = onward();
    const body = {
      name: name.trim(),
      unit_name: unit_name.trim() || null,
      description: description.trim() || null,
      type: type.value,
      status: archived ? "archived" : "active",
      ...readMeasure(),
      price_configurations: prices.read(),
    };
    await (old.id ? call("PUT", path`v1/products/${old.id}`, { body }) : post("v1/products", body));
    announce("The product was saved.");
    goOn("products");
  }

  follow();
  return form(
    "stack.narrow",
    save,
    old.id && h("p.note", {}, "New prices are for new subscriptions. Existing ones keep theirs until you change them."),
    card(
      "What it is",
      h(
        "div.grid",
        {},
        field("Name", input("name", old.name, { required: true })),
        field("It bills", type),
        field("Unit", input("unit_name", old.unit_name, { placeholder: "calls, GB, seats" })),
        field("Description", h("textarea", { name: "description", rows: 1, class: "prose", value: old.description })),
      ),
      measure,
      old.id && checkbox("archived", "Archived: not sold in new subscriptions", old.status === "archived"),
    ),
    card("Prices", pricing),
    h("div.actions", {}, h("a.button", { href: link("products") }, "Cancel"), submit("Save product")),
  );
}

const choices = (aggregators) => aggregators.map((each) => [each.id, `${nameOf(each)} (${measures(each)})`]);

const createOne = (what) => h("p.note", {}, `It needs ${what}. `, h("a", { href: link("aggregator") }, "Create one first"), ".");

function aggregatorField(old, aggregators, type) {
  if (type === "flat_fee") return { parts: null, read: () => ({}) };
  const fitting = aggregators.filter((each) => type !== "seat" || each.type === "licensed");
  const choice = select(null, choices(fitting), old.aggregator_id, { required: true });
  return {
    parts: [field("Aggregator", choice), !fitting.length && createOne(type === "seat" ? "a licensed aggregator" : "an aggregator")],
    read: () => ({ aggregator_id: choice.value }),
  };
}

function creditFields(old, aggregators) {
  const fitting = aggregators.filter((each) => each.type === "metered" && ["count", "sum"].includes(each.operation));
  function row(given) {
    const [choice, weight] = [select(null, choices(fitting), given.aggregator_id, { required: true }), input(null, given.weight ?? 1, { inputmode: "decimal", required: true })];
    return {
      parts: [field("Aggregator", choice), field("Credits for each unit", weight)],
      read: () => ({ aggregator_id: choice.value, weight: typed(weight.value, "Credits for each unit") }),
    };
  }

  const rows = rowList("aggregator", (old.id ? (old.credit_aggregators ?? []) : [{}]).map(row));
  const low = input(null, old.low_credits_threshold, { inputmode: "decimal", placeholder: "none" });
  return {
    parts: [
      h("h3", {}, "What draws credits"),
      !fitting.length && createOne("a metered count or sum"),
      rows.node,
      h("div.buttons", {}, button("Add aggregator", () => rows.add(row({})))),
      field("Low balance", low, "A webhook is sent when a new balance falls to this."),
    ],
    read: () => ({ credit_aggregators: rows.read(), low_credits_threshold: typed(low.value, "Low balance") }),
  };
}
