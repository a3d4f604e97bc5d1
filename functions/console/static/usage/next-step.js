// The way from an empty workspace to a first statement.

import { get, session, urlOf } from "../shared/api.js";
import { announce, button, card, h } from "../shared/dom.js";
import { isZero } from "../shared/exact.js";
import { link } from "../shared/view.js";

const action = (label, page) => h("div.buttons", {}, h("a.button.primary", { href: link(page) }, label));
const hasAny = async (route, query) => !isZero((await get(route, { ...query, take: 0 })).meta.total);
const hasCustomer = async () => (await get("v2/customers", { limit: 1, status: "any" })).data.length > 0;

/** Nothing, once the workspace has a statement. */
export async function nextStep(aggregators) {
  if ((await get("v1/statements", { take: 1 })).data.length) return null;
  const [events, product, customer] = await Promise.all([hasEvents(), hasAny("v1/products", { status: "any" }), hasCustomer()]);
  const subscription = product && customer && (await hasAny("v2/subscriptions"));
  const steps = [
    ["Send an event", events, firstEvent],
    ["Create an aggregator", aggregators.length > 0, () => [h("p", {}, "An aggregator turns events into a number, such as the sum of their tokens."), action("Create the aggregator", "aggregator")]],
    ["Give it a price", product, () => [h("p", {}, "A product says what an aggregator's usage costs."), action("Create the product", "product")]],
    ["Add a customer", customer, () => [h("p", {}, "Give it the external id that your events carry."), action("Create the customer", "customer-form")]],
    ["Subscribe it", subscription, () => [h("p", {}, "A subscription sells products to a customer, period after period."), action("Create the subscription", "subscription-form")]],
    ["Close a period", false, () => [h("p", {}, "A statement says what to invoice for a period that has ended. One is made by itself after each, or you can close the period now."), action("Go to the statements", "statements")]],
  ];
  const next = steps.find(([, done]) => !done);
  const items = steps.map((step) => h("li", { class: step[1] && "done", "aria-current": step === next && "step" }, step[0], step[1] && h("span.hidden", {}, " (done)")));
  return card(`Next step: ${next[0].toLowerCase()}`, h("ol.steps", {}, items), next[2]());
}

/** An aggregator names an event type too, so each of the first few is looked at. */
async function hasEvents() {
  for (const type of (await get("v1/event-types", { take: 5 })).data) if (await hasAny("v1/events", { event_type: type })) return true;
  return false;
}

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

function firstEvent() {
  const event = { customer_id: "acme", event_type: "api_call", timestamp: new Date().toISOString(), record: { id: "req_1", tokens: 412 } };
  const line = (header) => `curl ${quoted(urlOf("v1/events").href)} -H ${header} -d ${quoted(JSON.stringify(event))}`;

  async function copy() {
    await navigator.clipboard.writeText(line(quoted(`Authorization: Bearer ${session.key}`)));
    announce("The line was copied, with your key in it.");
  }

  return [
    h("p", {}, "An event says that a customer used something. Paste this into a terminal, and then reload this page."),
    h("pre", { tabindex: 0 }, line('"Authorization: Bearer $METERLINE_API_KEY"')),
    h("div.buttons", {}, navigator.clipboard && button("Copy it with my key", copy, { class: "primary" }), h("a.button", { href: link("events") }, "Send one from the console")),
  ];
}
