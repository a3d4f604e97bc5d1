// Editing a price's tiers. Money is typed in whole units of the currency, and sent in minor units.

import { button, fill, h } from "./dom.js";
import { shift, typed } from "./exact.js";
import { field, input, select } from "./forms.js";
import { rowList } from "./rows.js";

const TYPES = Object.entries({
  volume: "Graduated: each tier prices its own units",
  bulk: "Bulk: the tier reached prices all units",
  packaged: "Packaged: units are sold in buckets",
  bps: "Percentage of the amount",
  fee: "Fixed fee",
});
const CHOICES = Object.entries({ pro_rata: "Pro rata", pay_in_full: "In full", do_not_charge: "Free" });
const FIELDS = {
  to: { label: "Up to", placeholder: "no limit" },
  amount: { label: "Price", money: true },
  unit_count: { label: "Per units", placeholder: "1" },
  percentage: { label: "Percent" },
  per_unit_fee: { label: "Event fee", money: true },
  per_unit_floor: { label: "Event minimum", money: true },
  per_unit_cap: { label: "Event maximum", money: true },
  flat_amount: { label: "Flat fee", money: true },
  on_tier_incomplete: { label: "Part of tier", choice: true },
  on_bucket_incomplete: { label: "Part of bucket", choice: true },
};
const BY_TYPE = {
  volume: ["to", "amount", "unit_count", "flat_amount", "on_tier_incomplete"],
  bulk: ["to", "amount", "unit_count", "flat_amount", "on_tier_incomplete"],
  packaged: ["to", "amount", "unit_count", "flat_amount", "on_bucket_incomplete"],
  bps: ["to", "percentage", "flat_amount", "per_unit_fee", "per_unit_floor", "per_unit_cap"],
  fee: ["amount", "flat_amount"],
};

/** `unit` gives the currency with its decimals. If that changes, the typed figures stay, and `showCurrency` says so. */
export function tierEditor(prices, unit, { onchange = () => {}, onlyFee = false } = {}) {
  const decimals = () => Number(unit().currency_decimals);
  const type = select(null, TYPES, prices[0].type);
  const note = h("p.note");
  const showCurrency = () => fill(note, `Prices and fees are in ${unit().currency}.`);
  const holder = h("div.tiers", { oninput: onchange });
  let rows;

  /** `texts` holds what each field shows. It follows the typing, and so outlasts a change of the type. */
  function row(texts) {
    const controls = BY_TYPE[type.value].map((name) => {
      const { choice, placeholder } = FIELDS[name];
      const oninput = (event) => (texts[name] = event.target.value);
      return [name, choice ? select(null, CHOICES, texts[name], { oninput }) : input(null, texts[name], { inputmode: "decimal", placeholder, oninput })];
    });
    const valueOf = (name, control, index) =>
      FIELDS[name].choice ? control.value : typed(control.value, `Tier ${index + 1}, ${FIELDS[name].label}`, FIELDS[name].money ? decimals() : 0);
    return {
      texts,
      parts: controls.map(([name, control]) => field(FIELDS[name].label, control)),
      read: (index) => ({ type: type.value, ...Object.fromEntries(controls.map(([name, control]) => [name, valueOf(name, control, index)])) }),
    };
  }

  function show(tiers) {
    if (type.value === "fee") {
      const only = row(tiers[0]);
      rows = { read: () => [only.read(0)], all: () => tiers.map((texts) => ({ texts })) };
      return fill(holder, h("div.row", {}, only.parts));
    }
    rows = rowList("tier", tiers.map(row), onchange);
    // The last tier has no limit, so a new one goes before it.
    const add = button("Add tier", () => rows.add(row({}), rows.node.lastElementChild));
    fill(holder, rows.node, h("div.buttons", {}, add));
  }

  type.addEventListener("change", () => {
    show(rows.all().map((each) => each.texts));
    onchange();
  });
  const asText = ([name, value]) => [name, FIELDS[name]?.money && value != null ? shift(value, -decimals()) : value];
  show(prices.map((tier) => Object.fromEntries(Object.entries(tier).map(asText))));
  showCurrency();
  return { parts: [!onlyFee && field("Price type", type), note, holder], read: () => rows.read(), showCurrency };
}
