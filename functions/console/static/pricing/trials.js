// Trying a price: on one event, and on the usage that is stored.

import { post } from "../shared/api.js";
import { empty, fill, h, submit, table } from "../shared/dom.js";
import { recordField, recordIn } from "../shared/records.js";
import { Exact, grouped, isZero, money, signed } from "../shared/exact.js";
import { customerLink } from "../shared/figures.js";
import { field, form, input } from "../shared/forms.js";
import { dates, presets, rangeFields } from "../shared/range.js";

const SHOWN = 50;

export function simulation(product, aggregator, configuration) {
  const result = h("div", { "aria-live": "polite" });
  const wanted = (configuration.metering_filter?.configuration.fields ?? []).filter((each) => each.operator === "equals");
  const sample = Object.fromEntries([...wanted.map((each) => [each.property, each.value]), ...(aggregator.property ? [[aggregator.property, new Exact("1")]] : [])]);

  async function run({ customer, record }) {
    fill(result);
    const event = { customer_id: customer.trim() || null, event_type: aggregator.entity, record: recordIn(record) };
    const quote = await post("v1/events/simulate-prices", event, { product_id: product.id, include_tax: true });
    const amount = (name) => (each) => money(each[name], each);
    const columns = [
      ["Price group", (each) => each.price_group?.name ?? "Default"],
      ["Price", amount("amount_excluding_tax"), "number"],
      ["Tax", amount("tax_amount"), "number"],
      ["Total", amount("total_amount"), "number"],
    ];
    fill(result, quote.result.length ? table("Simulated price", columns, quote.result) : empty("No price applies", `${quote.reason}.`));
  }

  return [
    h("p.note", {}, `What one more ${aggregator.entity} event would cost now, at the saved prices. Nothing is stored.`),
    form("stack", run, field("Customer", input("customer"), "Leave it empty for the catalogue's price from zero usage."), recordField(sample), h("div.buttons", {}, submit("Simulate", "quiet"))),
    result,
  ];
}

/** `clear` is for when the tiers change, as a result for other tiers would mislead. */
export function backtest(product, configuration, readTiers) {
  const result = h("div", { "aria-live": "polite" });
  const usual = presets()["Last month"];
  let runs = 0;

  async function run(range) {
    const [turn, rows] = [++runs, []];
    const request = { product_id: product.id, price_configuration_id: configuration.id, prices: readTiers(), ...dates(range) };
    let page = {};
    try {
      do {
        fill(result, h("p.loading", {}, `Comparing… ${grouped(rows.length)} customers so far`));
        page = await post("v1/prices/backtest", { ...request, cursor: page.next_cursor });
        if (turn !== runs) return;
        rows.push(...page.data);
      } while (page.has_more);
    } catch (error) {
      fill(result);
      throw error;
    }
    fill(result, rows.length ? comparison(rows, page, range) : empty("Nothing to compare", "No customer has usage or a subscription in this range."));
  }

  return {
    parts: [
      h("p.note", {}, "What the whole product would have earned with the edited tiers, before tax. Customers on prices of their own keep them."),
      form("toolbar", run, rangeFields(usual), submit("Run backtest", "quiet")),
      result,
    ],
    clear() {
      runs++;
      fill(result);
    },
  };
}

function comparison(rows, page, range) {
  const size = (row) => Math.abs(Number(row.difference));
  const columns = [
    ["Customer", (row) => (row.customer_id ? customerLink(row, range) : `All ${grouped(row.customers)}`)],
    ["Today", (row) => money(row.current_amount, page), "number"],
    ["Edited", (row) => money(row.candidate_amount, page), "number"],
    ["Difference", (row) => signed(row.difference, page), "number"],
  ];
  return [
    table("Backtest", columns, rows.sort((a, b) => size(b) - size(a)).slice(0, SHOWN), page.total),
    rows.length > SHOWN && h("p.note", {}, `The ${SHOWN} largest differences are listed. The total covers all customers.`),
    !isZero(page.total.skipped) && h("p.note", {}, `${grouped(page.total.skipped)} customers in other currencies are left out.`),
  ];
}
