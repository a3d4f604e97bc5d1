// The price curve: today's tiers beside the edited ones. The API works out every point.

import { post } from "../shared/api.js";
import { curveChart } from "../shared/chart.js";
import { h } from "../shared/dom.js";
import { Exact, grouped, money, shift } from "../shared/exact.js";

export async function curve(configuration, candidate) {
  const quantities = samples([...configuration.prices, ...candidate]);
  const [today, edited] = await Promise.all([configuration.prices, candidate].map(async (prices) => (await post("v1/prices/preview", { prices, quantities })).points));
  const inUnits = (points) => points.map((point) => Number(shift(point.amount, -Number(configuration.currency_decimals))));
  const describe = (index) => [
    `${grouped(quantities[index])} units: today `,
    h("strong", {}, money(today[index].amount, configuration)),
    ", edited ",
    h("strong", {}, money(edited[index].amount, configuration)),
  ];
  return [
    h("p.legend", {}, h("span.today", {}, "Today"), h("span.edited", {}, "Edited"), `${configuration.currency} for a period, by units used`),
    curveChart("Price by quantity", quantities, [{ kind: "today", values: inUnits(today) }, { kind: "edited", values: inUnits(edited) }], describe),
  ];
}

/** Round steps to twice the last bound, with each bound and a point just past it, where a price may jump. */
function samples(tiers) {
  const bounds = tiers.map((tier) => tier.to).filter(Boolean);
  const reach = 2 * Math.max(...bounds.map(Number), ...tiers.map((tier) => 2 * Number(tier.unit_count ?? 1)), bounds.length ? 0 : 500);
  const power = Math.floor(Math.log10(reach / 20));
  const even = Array.from({ length: Math.ceil(reach / 10 ** power) + 1 }, (_, index) => shift(index, power));
  const past = bounds.filter((bound) => /^\d+$/.test(bound)).map((bound) => new Exact(String(BigInt(bound.text) + 1n)));
  const distinct = new Map([...even, ...bounds, ...past].map((each) => [String(each), each]));
  return [...distinct.values()].sort((a, b) => Number(a) - Number(b));
}
