// Editing a product's prices: one for each currency, interval and price group.

import { badge, button, h } from "../shared/dom.js";
import { typed } from "../shared/exact.js";
import { filterBuilder } from "../shared/filter-builder.js";
import { field, input, select } from "../shared/forms.js";
import { PERIODS, blankTiers } from "../shared/prices.js";
import { rowList } from "../shared/rows.js";
import { tierEditor } from "../shared/tier-editor.js";

export function priceList(configurations, productType, currencies) {
  const measured = ["dynamic", "seat"].includes(productType);
  const blank = { currency: "USD", billing_interval: { count: 1, period: "months" }, prices: blankTiers(productType) };
  const row = (given) => price(given, currencies, measured);
  const rows = rowList("price", (configurations ?? [blank]).map(row));
  // Prices bill together only if they share a currency and an interval.
  const likeTheLast = () => ({ ...blank, ...rows.all().at(-1)?.terms() });
  const group = () => ({ ...likeTheLast(), metering_filter: { configuration: { fields: [{}] } } });
  return {
    parts: [
      measured && h("p.note", {}, "A price group has tiers of its own for the events that pass its filter. An event belongs to the first group that it passes, else to the price without a filter, else it is free."),
      rows.node,
      h("div.buttons", {}, button("Add price", () => rows.add(row(likeTheLast()))), measured && button("Add price group", () => rows.add(row(group())))),
    ],
    read: rows.read,
  };
}

function price(given, currencies, measured) {
  const currency = select(null, currencies.map((each) => each.currency), given.currency, { onchange: () => tiers.showCurrency() });
  const count = input(null, given.billing_interval.count, { inputmode: "numeric", required: true });
  const period = select(null, PERIODS, given.billing_interval.period);
  const unit = () => (given.id && given.currency === currency.value ? given : currencies.find((each) => each.currency === currency.value));
  const tiers = tierEditor(given.prices, unit, { onlyFee: !measured });
  const name = input(null, given.metering_filter?.name, { required: !given.id });
  const filter = given.metering_filter && filterBuilder(given.metering_filter.configuration);
  return {
    noun: filter ? "price group" : "price",
    parts: h(
      "fieldset.group.price",
      {},
      h("legend", {}, filter ? "Price group" : "Price", " ", given.status === "archived" && badge("Archived")),
      filter && [field("Group name", name), filter.parts],
      h("div.row", {}, field("Currency", currency), field("Billed every", count), field("Period", period)),
      tiers.parts,
    ),
    terms: () => ({ currency: currency.value, billing_interval: { count: count.value, period: period.value } }),
    read: () => ({
      id: given.id,
      name: given.name,
      status: given.status,
      currency: currency.value,
      billing_interval: { count: typed(count.value, "Billed every"), period: period.value },
      metering_filter: filter && { name: name.value.trim() || null, configuration: filter.read() },
      prices: tiers.read(),
    }),
  };
}
