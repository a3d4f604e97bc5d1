// A subscription's name, status and current charges.

import { get, path } from "./api.js";
import { billTable, periodsOf } from "./bill.js";
import { badge, empty, h } from "./dom.js";

const STATUSES = { active: ["Active", "good"], pending: ["Not yet begun", "plain"], cancelled: ["Cancelled", "plain"] };

export const subscriptionName = ({ name, products, id }) => name || products.map((each) => each.name).join(", ") || id;

export const statusOf = ({ status, cancel_at }) => (cancel_at && status !== "cancelled" ? badge("Ending", "warning") : badge(...STATUSES[status]));

export async function currentCharges({ id, timezone, status }) {
  const bill = await get(path`v2/subscriptions/${id}/charges`);
  if (!bill.lines.length) return empty(status === "active" ? "Nothing is charged" : "No period is in progress");
  const periods = periodsOf(bill, timezone);
  return [h("p.note", {}, periods.length === 1 && `${periods[0]}, so far`), billTable(bill, { subscription: id, zone: timezone })];
}
