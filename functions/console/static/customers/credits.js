// A customer's prepaid credits.

import { all, get, path, post } from "../shared/api.js";
import { stepChart } from "../shared/chart.js";
import { announce, badge, button, card, dialog, empty, h, heading, loading, submit, table } from "../shared/dom.js";
import { grouped, isZero, typed } from "../shared/exact.js";
import { field, form, input, select } from "../shared/forms.js";
import { PAGE, customerName, skipPager } from "../shared/lists.js";
import { local } from "../shared/range.js";
import { link, onward } from "../shared/view.js";

const CHARTED = 100;
const KINDS = { topup: "Grant", usage: "Usage", expiration: "Expiry" };

const nameOf = (balance, products) => balance.name || products.find((each) => each.id === balance.product_id)?.name || balance.product_id;

function standing({ current_balance, low_count_threshold }) {
  if (isZero(current_balance) || String(current_balance).startsWith("-")) return badge("Used up", "bad");
  return low_count_threshold != null && Number(current_balance) <= Number(low_count_threshold) && badge("Low", "warning");
}

/** The card on a customer's page. There is none until the workspace has a credit product. */
export async function balances(customer) {
  const products = await all("v1/products", { type: "credit", status: "any" });
  if (!products.length) return null;
  const held = await all(path`v1/customers/${customer.id}/credits`);
  const unopened = products.filter((product) => product.status === "active" && !held.some((each) => each.product_id === product.id));
  const columns = [
    ["Balance", (each) => [h("a", { href: link("credits", { customer: customer.id, product: each.product_id }) }, nameOf(each, products)), " ", standing(each)]],
    ["Credits", (each) => grouped(each.current_balance), "number"],
  ];
  return card(
    "Credits",
    held.length ? table("Balances", columns, held) : h("p.note", {}, "This customer has no balance."),
    unopened.length > 0 && h("div.buttons", {}, button("Open a balance…", () => openDialog(customer, unopened))),
  );
}

function openDialog(customer, products) {
  const goOn = onward();
  dialog("Open a balance", (close) =>
    form(
      "stack",
      async ({ product, credits }) => {
        await post(path`v1/customers/${customer.id}/credits`, { product_id: product, current_balance: typed(credits, "Credits") });
        close();
        goOn("credits", { customer: customer.id, product });
      },
      field("Product", select("product", products.map((each) => [each.id, each.name]))),
      field("Credits", input("credits", "", { inputmode: "decimal", placeholder: "0" }), "A first grant, which never expires. Usage draws on the balance from now."),
      h("div.actions", {}, button("Cancel", close), submit("Open balance")),
    ),
  );
}

export function creditsPage(query) {
  return loading(async () => {
    const base = path`v1/customers/${query.customer}/credits/${query.product}`;
    const [balance, customer, product] = await Promise.all([get(base), get(path`v1/customers/${query.customer}`), get(path`v1/products/${query.product}`)]);
    const zone = customer.timezone ?? "UTC";
    return [
      heading(nameOf(balance, [product]), [h("a", { href: link("customer", { id: customer.id }) }, customerName(customer)), `. Times are in ${zone}.`]),
      h(
        "div.cards",
        {},
        card("Balance", h("p.total", {}, h("strong", {}, grouped(balance.current_balance)), " ", h("span", {}, "credits"), " ", standing(balance)), loading(() => overTime(base, balance, zone))),
        card("Grant more", grantForm(base, query)),
      ),
      card("Grants", grants(balance, zone)),
      card("History", loading(() => history(base, query, zone))),
    ];
  });
}

async function overTime(base, balance, zone) {
  const page = await get(`${base}/transactions`, { take: CHARTED });
  if (!page.data.length) return empty("Nothing has happened yet");
  const day = new Intl.DateTimeFormat("en", { month: "short", day: "numeric", timeZone: zone }).format;
  const point = (at, label, value) => ({ at: Date.parse(at), tick: day(new Date(at)), label: `${local(at, zone).slice(0, 16)}, ${label}`, value });
  const points = page.data.reverse().map((each) => point(each.created_at, `after ${KINDS[each.type].toLowerCase()}`, each.balance_after));
  if (Date.parse(balance.last_refreshed_at) >= points.at(-1).at) points.push(point(balance.last_refreshed_at, "now", balance.current_balance));
  const low = balance.low_count_threshold == null ? [] : [{ label: "Low balance", value: balance.low_count_threshold }];
  return [stepChart("The balance over time", points, low, { byTime: true }), Number(page.meta.total) > CHARTED && h("p.note", {}, `The chart has the last ${CHARTED} entries of the history.`)];
}

function grantForm(base, { customer, product }) {
  const goOn = onward();
  async function grant({ credits, expires, priority }) {
    await post(`${base}/topup`, { credit_count: typed(credits, "Credits"), expires_at: expires || null, priority: typed(priority, "Priority") });
    announce("The credits were granted.");
    goOn("credits", { customer, product });
  }
  return form(
    "stack",
    grant,
    field("Credits", input("credits", "", { inputmode: "decimal", required: true }), "A grant is not billed."),
    field("Expires", input("expires", "", { type: "date" }), "At the start of this day. Leave it empty for never."),
    field("Priority", input("priority", "", { inputmode: "numeric", placeholder: "50" }), "The grant with the lowest is drawn on first."),
    h("div.buttons", {}, submit("Grant credits")),
  );
}

function grants(balance, zone) {
  if (!balance.grants.length) return empty("No grants yet");
  const from = (each) => [local(each.effective_at, zone), " ", each.subscription_id && badge("Allowance")];
  const columns = [
    ["From", from],
    ["Expires", (each) => (each.expires_at ? local(each.expires_at, zone) : "Never")],
    ["Priority", (each) => String(each.priority), "number wide"],
    ["Granted", (each) => grouped(each.credit_count), "number"],
    ["Left", (each) => grouped(each.remaining), "number"],
  ];
  const newest = balance.grants.toReversed();
  const [shown, rest] = [newest.slice(0, 10), newest.slice(10)];
  return [table("Grants", columns, shown), rest.length > 0 && h("details", {}, h("summary", {}, `${rest.length} older grants`), table("Older grants", columns, rest))];
}

function change({ type, credit_count }) {
  const [negative, size] = [String(credit_count).startsWith("-"), grouped(String(credit_count).replace("-", ""))];
  return `${(type === "topup") === negative ? "−" : "+"}${size}`;
}

async function history(base, query, zone) {
  const page = await get(`${base}/transactions`, { take: PAGE, skip: query.skip });
  if (!page.data.length) return empty("Nothing has happened yet");
  const columns = [
    ["Time", (each) => local(each.created_at, zone)],
    ["What", (each) => KINDS[each.type]],
    ["Credits", change, "number"],
    ["Balance", (each) => grouped(each.balance_after), "number"],
  ];
  return [h("p.note", {}, "Metered usage is one entry for each day."), table("History", columns, page.data), skipPager("credits", query, page, "entries")];
}
