// One customer: subscriptions with their current charges, credits and usage.

import { all } from "../shared/api.js";
import { balances } from "./credits.js";
import { customerUsage } from "./customer-usage.js";
import { badge, card, empty, h, heading, loading } from "../shared/dom.js";
import { customerName, findCustomer } from "../shared/lists.js";
import { rangePicker } from "../shared/range.js";
import { currentCharges, statusOf, subscriptionName } from "../shared/subscription-summary.js";
import { link } from "../shared/view.js";

export function customerPage(query) {
  return loading(async () => {
    const customer = await findCustomer(query.id);
    return [
      customer ? registered(customer) : unregistered(query.id),
      h("h2.section", {}, "Usage"),
      rangePicker("customer", query),
      loading(() => customerUsage(query)),
    ];
  });
}

const unregistered = (name) =>
  heading(
    name,
    [badge("Unregistered", "warning"), " No customer has this id or external id. Its usage is kept, and goes to a customer created with it."],
    h("a.button.primary", { href: link("customer-form", { external_id: name }) }, "Create this customer"),
  );

function registered(customer) {
  const facts = [customer.external_id, customer.id, customer.currency].filter(Boolean).join(" · ");
  return [
    heading(
      customerName(customer),
      [facts, " ", customer.status === "archived" && badge("Archived")],
      h("a.button", { href: link("customer-form", { id: customer.id }) }, "Edit"),
      h("a.button", { href: link("statements", { customer: customer.external_id ?? customer.id }) }, "Its statements"),
      h("a.button.primary", { href: link("subscription-form", { customer: customer.id }) }, "New subscription"),
    ),
    loading(() => subscriptions(customer)),
    loading(() => balances(customer)),
  ];
}

async function subscriptions(customer) {
  const found = await all("v2/subscriptions", { customer_id: customer.id });
  const [active, others] = [true, false].map((wanted) => found.filter((each) => (each.status === "active") === wanted));
  const named = (each) => h("a", { href: link("subscription", { id: each.id }) }, subscriptionName(each));
  return [
    active.map((each) => card(["Current charges: ", named(each)], loading(() => currentCharges(each)))),
    !active.length && card("Current charges", empty("No active subscription", "Nothing is being charged.")),
    others.length > 0 && card("Other subscriptions", others.map((each) => h("p", {}, named(each), " ", statusOf(each)))),
  ];
}
