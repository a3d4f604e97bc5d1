// The list of aggregators.

import { all, get, path, pause } from "../shared/api.js";
import { badge, card, empty, fill, h, heading, loading, table } from "../shared/dom.js";
import { measures, nameOf } from "../shared/figures.js";
import { link } from "../shared/view.js";

export function aggregatorsPage() {
  const columns = [
    ["Name", (each) => h("a", { href: link("aggregator", { id: each.id }) }, nameOf(each))],
    ["Measures", measures],
    ["Type", (each) => (each.type === "licensed" ? "Licensed" : "Metered"), "wide"],
    ["Thresholds", (each) => String(each.thresholds.length), "wide"],
    ["Status", status],
  ];
  return [
    heading("Aggregators", "Each turns events into a number. A change covers past events too.", h("a.button.primary", { href: link("aggregator") }, "New aggregator")),
    card(
      null,
      loading(async () => {
        const aggregators = await all("v1/aggregators");
        return aggregators.length ? table("Aggregators", columns, aggregators) : empty("No aggregators yet", "Create one to count events or to add up a property.");
      }),
    ),
  ];
}

/** Follows a build until it is done, for as long as it is on the page. */
export function status(aggregator) {
  const node = h("span", { role: "status" });
  (async () => {
    while (aggregator.status === "building") {
      fill(node, badge("Building", "warning", "Past events are being counted."));
      await pause(1);
      if (!node.isConnected) return;
      aggregator = await get(path`v1/aggregators/${aggregator.id}`).catch(() => aggregator);
    }
    fill(node, badge("Ready", "good"));
  })();
  return node;
}
