// A subscription's terms in words: its plan, its products, and what acts on all of them.

import { get, path } from "../shared/api.js";
import { h } from "../shared/dom.js";
import { grouped, money } from "../shared/exact.js";
import { intervalLabel } from "../shared/prices.js";
import { local } from "../shared/range.js";

const OWN_TERMS = { products: "products", discounts: "discounts", minimum_invoice_fee: "minimum", commitment: "commitment" };

/** The terms of a product that no form edits. */
export const furtherTerms = ({ type, payment_schedule, overage_prices, credits_expiration_in_days: days }) =>
  [
    payment_schedule === "start" && (type === "dynamic" ? "Billed in advance, unless it is metered." : "Billed in advance."),
    overage_prices && "Overage is billed.",
    days && `Credits last ${grouped(days)} ${String(days) === "1" ? "day" : "days"}.`,
  ]
    .filter(Boolean)
    .join(" ");

/** Gives a function that words the subscription's terms, or those of one of its changes, by their headings. */
export async function termsInWords(subscription) {
  const every = [subscription, subscription.pending_change, ...subscription.later_changes].filter(Boolean);
  const planIds = new Set(every.map((each) => each.plan_id).filter(Boolean));
  const [currencies, ...plans] = await Promise.all([get("v1/currencies"), ...[...planIds].map((id) => get(path`v1/plans/${id}`))]);
  const unit = currencies.find((each) => each.currency === subscription.currency);
  const names = new Map(every.flatMap((each) => each.products).map((each) => [each.id, each.name]));

  function discount({ name, discount_percent, discount_amount, product_ids, ends_at }) {
    const size = discount_percent ? `${discount_percent}% off` : `${money(discount_amount, unit)} a period off`;
    const products = product_ids.map((id) => names.get(id) ?? id).join(", ") || "all products";
    const end = ends_at && `, ${Date.parse(ends_at) > Date.now() ? "until" : "ended"} ${local(ends_at, subscription.timezone)}`;
    return h("div", {}, `${name}: ${size} ${products}`, end);
  }

  return (terms) => ({
    ...(terms.plan_id && { Plan: plan(terms, plans.find((each) => each.id === terms.plan_id)) }),
    Products: terms.products.map((each) => product(each, terms)),
    ...(terms.discounts.length > 0 && { Discounts: terms.discounts.map(discount) }),
    ...(terms.minimum_invoice_fee && { Minimum: `${money(terms.minimum_invoice_fee, unit)} a period` }),
    ...(terms.commitment && { Commitment: `${money(terms.commitment.amount, unit)} every ${intervalLabel(terms.commitment.interval)}` }),
  });
}

const plan = ({ plan_version, own_terms }, { name, version }) => [
  `${name}, version ${plan_version}`,
  String(version) !== String(plan_version) && ` of ${version}`,
  own_terms.length > 0 && `, with its own ${own_terms.map((each) => OWN_TERMS[each] ?? each).join(", ")}`,
];

function product(held, { plan_id, own_terms }) {
  const hasOwnPrices = held.prices && (!plan_id || own_terms.includes("products"));
  const further = furtherTerms(held);
  return h("div", {}, `${held.name}, every ${intervalLabel(held.payment_interval)}`, hasOwnPrices && ", at its own prices", further && h("div.note", {}, further));
}
