// The Pricing page: one price configuration, to edit and to try.

import { all, call, get, path } from "../shared/api.js";
import { curve } from "./curve.js";
import { announce, button, card, empty, h, heading, loading, submit } from "../shared/dom.js";
import { confirm, field, form, select } from "../shared/forms.js";
import { priceLabel } from "../shared/prices.js";
import { tierEditor } from "../shared/tier-editor.js";
import { backtest, simulation } from "./trials.js";
import { go, link, onward } from "../shared/view.js";

export function pricingPage(query) {
  return [
    heading("Pricing", "Edit tiers and see what they would earn. Nothing changes until you save."),
    loading(async () => {
      const prices = (await all("v1/products")).flatMap((product) => product.price_configurations.map((each) => [product, each]));
      if (!prices.length) return card(null, empty("No prices yet", h("a", { href: link("product") }, "Create a product with a price")));
      const [product, configuration] = prices.find(([, each]) => each.id === query.price) ?? prices[0];
      const aggregator = product.aggregator_id && (await get(path`v1/aggregators/${product.aggregator_id}`));
      const choice = select("price", prices.map((pair) => [pair[1].id, labelOf(...pair)]), configuration.id, { onchange: () => go("pricing", { price: choice.value }) });
      return [h("div.toolbar", {}, field("Product and price group", choice)), workbench(product, aggregator, configuration)];
    }),
  ];
}

const labelOf = (product, configuration) => `${product.name} · ${priceLabel(configuration)}`;

function workbench(product, aggregator, configuration) {
  let timer;
  const editor = tierEditor(configuration.prices, () => configuration, {
    onchange() {
      trial.clear();
      clearTimeout(timer);
      timer = setTimeout(chart.reload, 250);
    },
  });
  const trial = backtest(product, configuration, editor.read);
  const chart = loading(() => curve(configuration, editor.read()));
  const goOn = onward();
  const reopen = () => goOn("pricing", { price: configuration.id });

  function ask() {
    const body = { prices: editor.read() };
    async function save() {
      await call("PUT", path`v1/price-configurations/${configuration.id}/prices`, { body });
      announce("The prices were saved.");
      reopen();
    }
    confirm("Save these prices?", "New subscriptions will get them. Existing subscriptions keep the prices that they have.", "Save prices", save, "primary");
  }

  return h(
    "div.cards",
    {},
    card("Tiers", form("stack", ask, editor.parts, h("div.actions", {}, button("Reset", reopen), submit("Save…")))),
    card("Price curve", chart),
    card("Backtest", trial.parts),
    aggregator && card("Simulate an event", simulation(product, aggregator, configuration)),
  );
}
