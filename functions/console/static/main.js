// Signing in, and showing the page that the URL names.

import { aggregatorPage } from "./aggregators/aggregator-form.js";
import { aggregatorsPage } from "./aggregators/aggregators.js";
import { get, session } from "./shared/api.js";
import { banner, checkRollup } from "./shared/banner.js";
import { creditsPage } from "./customers/credits.js";
import { customerFormPage } from "./customers/customer-form.js";
import { customerPage } from "./customers/customer.js";
import { customersPage } from "./customers/customers.js";
import { button, card, empty, fill, h, heading, submit } from "./shared/dom.js";
import { eventsPage } from "./events/events.js";
import { field, form, input } from "./shared/forms.js";
import { linePage } from "./statements/line.js";
import { pricingPage } from "./pricing/pricing.js";
import { productPage } from "./products/product-form.js";
import { productsPage } from "./products/products.js";
import { statementPage } from "./statements/statement.js";
import { statementsPage } from "./statements/statements.js";
import { subscriptionFormPage } from "./subscriptions/subscription-form.js";
import { subscriptionPage } from "./subscriptions/subscription.js";
import { subscriptionsPage } from "./subscriptions/subscriptions.js";
import { usagePage } from "./usage/usage.js";
import { current, link } from "./shared/view.js";
import { webhooksPage } from "./webhooks/webhooks.js";

// The sections of the menu, each with its pages and what draws them.
const SECTIONS = {
  Usage: { usage: usagePage },
  Events: { events: eventsPage },
  Aggregators: { aggregators: aggregatorsPage, aggregator: aggregatorPage },
  Products: { products: productsPage, product: productPage },
  Customers: { customers: customersPage, customer: customerPage, "customer-form": customerFormPage, credits: creditsPage },
  Subscriptions: { subscriptions: subscriptionsPage, subscription: subscriptionPage, "subscription-form": subscriptionFormPage },
  Statements: { statements: statementsPage, statement: statementPage, line: linePage },
  Pricing: { pricing: pricingPage },
  Webhooks: { webhooks: webhooksPage },
};
const MENU = Object.keys(SECTIONS);
const PAGES = new Map(MENU.flatMap((section) => Object.entries(SECTIONS[section]).map(([page, draw]) => [page, [section, draw]])));

const shell = h("div.shell");
const brand = () => h("span.brand", {}, h("img", { src: new URL("icon.svg", import.meta.url), alt: "", width: 24, height: 24 }), "Meterline");
const missing = () => [heading("No such page"), card(null, empty("This address leads nowhere", "Choose a page from the menu."))];

const closeDialogs = () => document.querySelectorAll("dialog").forEach((each) => each.close());

function show() {
  // A link may carry a key in its fragment, which no server sees. It is not left in the history.
  if (location.hash.startsWith("#key=")) {
    session.key = new URLSearchParams(location.hash.slice(1)).get("key");
    history.replaceState(null, "", link("usage"));
  }
  if (!session.key) return signIn();
  const { page, query } = current();
  const [section, draw] = PAGES.get(page) ?? ["Not found", missing];
  const items = MENU.map((name) => h("a", { href: link(name.toLowerCase()), "aria-current": name === section && "page" }, name));
  const main = h("main", { tabindex: -1 }, draw(query));
  document.title = `${section} · Meterline`;
  fill(shell, h("header.top", {}, brand(), h("nav", { "aria-label": "Pages" }, items), button("Sign out", () => signIn())), banner, main);
  checkRollup();
  main.focus({ preventScroll: true });
}

function signIn(problem) {
  session.key = null;
  document.title = "Sign in · Meterline";
  closeDialogs();
  fill(banner);

  async function enter({ key }) {
    if (!/^[!-~]+$/.test(key.trim())) throw new Error("That is not a key. It has no spaces or accents.");
    session.key = key.trim();
    await get("v1/aggregators", { take: 0 }).catch((error) => {
      session.key = null;
      throw error;
    });
    show();
  }

  const key = input("key", "", { type: "password", required: true });
  const hint = "It is kept in this tab only. A read key can look; an admin key can also make changes.";
  const content = [brand(), h("h1", {}, "Sign in"), problem && h("p.error", { role: "alert" }, problem), form("stack", enter, field("API key", key, hint), submit("Sign in"))];
  fill(shell, h("main.sign-in", {}, card(null, content)));
  key.focus();
}

document.getElementById("starting")?.remove();
document.body.append(shell, h("div.toasts", { role: "status" }));
addEventListener("hashchange", show);
addEventListener("popstate", closeDialogs);
addEventListener("key-refused", () => signIn("That key is unknown or has been revoked."));
show();
