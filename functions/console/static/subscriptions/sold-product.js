// One product of a subscription, and the terms that it is sold on.

import { fill, h } from "../shared/dom.js";
import { shift, typed } from "../shared/exact.js";
import { field, input, select } from "../shared/forms.js";
import { blankTiers, intervalLabel } from "../shared/prices.js";
import { furtherTerms } from "./terms.js";
import { tierEditor } from "../shared/tier-editor.js";

const METHODS = [["", "The level at the period's end"], ["pro_rata", "The average over the period"], ["pay_in_full", "The peak"], ["do_not_charge", "The level at the period's start"]];
const USUAL_INTERVALS = [{ count: 1, period: "months" }, { count: 1, period: "years" }];

/** `held` is the product as the subscription has it, or null. `unit` gives the currency with its decimals. */
export function soldProduct(held, products, unit) {
  const offered = products.filter((each) => (held ? each.id === held.id : each.status === "active"));
  const choice = select(null, offered.map((each) => [each.id, each.name]), null, { disabled: Boolean(held), required: true, onchange: follow });
  const holder = h("div.stack");
  let terms;

  function follow() {
    const product = offered.find((each) => each.id === choice.value);
    terms = product && termsOf(held ?? {}, product, unit);
    fill(holder, terms?.parts);
  }

  follow();
  return {
    parts: h("div.group", {}, field("Product", choice), holder),
    read: () => ({ id: choice.value, ...terms.read() }),
    showCurrency: () => terms?.showCurrency(),
  };
}

function termsOf(held, product, unit) {
  const decimals = () => Number(unit().currency_decimals);
  const listed = product.price_configurations.filter((each) => each.currency === unit().currency && each.status === "active");
  const known = [held.payment_interval, ...listed.map((each) => each.billing_interval), ...USUAL_INTERVALS].filter(Boolean);
  const intervals = new Map(known.map((each) => [intervalLabel(each), each]));
  const interval = select(null, [...intervals.keys()], null, { onchange: follow });

  const sources = [held.id && !held.prices && ["kept", "Those it was sold with"], ["catalogue", "The product's present prices"], ["own", "Its own prices"]].filter(Boolean);
  const source = select(null, sources, held.prices || !(held.id || listed.length) ? "own" : null, { onchange: follow });
  const ungrouped = (each) => !(each.price_group ?? each.metering_filter);
  const onlyFee = !product.aggregator_id;
  const tiers = tierEditor((held.rates ?? listed).find(ungrouped)?.prices ?? blankTiers(product.type), unit, { onlyFee });
  const own = h("div.stack");
  function follow() {
    // The prices that it was sold with are for its own interval.
    const kept = source.querySelector("[value=kept]");
    if (kept) kept.disabled = interval.selectedIndex > 0;
    if (kept?.disabled && kept.selected) source.value = "catalogue";
    fill(own, source.value === "own" && [!onlyFee && h("p.note", {}, "These cover all of its usage, in place of any price groups."), tiers.parts]);
  }

  const number = (value) => input(null, value, { inputmode: "decimal", placeholder: "none" });
  const amount = (value) => number(value == null ? "" : shift(value, -decimals()));
  const [committed, least, most, credits] = [number(held.min_committed_count), amount(held.min_amount), amount(held.max_amount), number(held.credit_count)];
  const method = select(null, METHODS, held.calculation_method);
  const bounds = h(
    "details",
    { open: [committed, least, most].some((each) => each.value) },
    h("summary", {}, "Minimum and maximum for each period"),
    h("div.row", {}, !onlyFee && field("Minimum units", committed), field("Minimum amount", least), field("Maximum amount", most)),
  );
  const further = furtherTerms(held);
  follow();
  return {
    parts: [
      h(
        "div.grid",
        {},
        field("Billed every", interval),
        field("Prices", source),
        (product.type === "seat" || held.calculation_method) && field("Seats are billed by", method),
        product.type === "credit" && field("Credits for each period", Object.assign(credits, { required: true, placeholder: "" })),
      ),
      own,
      further && h("p.note", {}, `${further} Saving keeps that.`),
      bounds,
    ],
    showCurrency: tiers.showCurrency,
    read: () => ({
      payment_interval: intervals.get(interval.value),
      prices: source.value === "own" ? tiers.read() : null,
      refresh_prices: source.value === "catalogue",
      min_committed_count: typed(committed.value, "Minimum units"),
      min_amount: typed(least.value, "Minimum", decimals()),
      max_amount: typed(most.value, "Maximum", decimals()),
      calculation_method: method.value || null,
      credit_count: typed(credits.value, "Credits for each period"),
      // A product is sent whole, so what the form has no field for goes back as it came.
      payment_schedule: held.payment_schedule,
      overage_prices: held.overage_prices,
      credits_expiration_in_days: held.credits_expiration_in_days,
    }),
  };
}
