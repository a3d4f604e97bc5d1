// Creating and editing a subscription.

import { all, call, get, path, post } from "../shared/api.js";
import { reviewChange } from "./change-review.js";
import { customerField } from "../shared/customer-field.js";
import { announce, button, card, empty, h, heading, loading, submit } from "../shared/dom.js";
import { stringify } from "../shared/exact.js";
import { field, form, input, select } from "../shared/forms.js";
import { customerName, findCustomer } from "../shared/lists.js";
import { local } from "../shared/range.js";
import { rowList } from "../shared/rows.js";
import { soldProduct } from "./sold-product.js";
import { link, onward } from "../shared/view.js";

const ALIGNMENTS = Object.entries({ anniversary: "From the start date", calendar_period: "With the calendar, after a short first one" });

export function subscriptionFormPage(query) {
  if (!query.id && !query.customer) return [heading("New subscription"), chooseCustomer()];
  return loading(async () => {
    const old = query.id && (await get(path`v2/subscriptions/${query.id}`));
    const [customer, products, currencies] = await Promise.all([
      get(path`v1/customers/${old ? old.customer_id : query.customer}`),
      all("v1/products", { status: "any" }),
      get("v1/currencies"),
    ]);
    const title = heading(old ? "Edit subscription" : "New subscription", `For ${customerName(customer)}${old ? `, in ${old.currency}` : ""}`);
    if (old) return [title, editing(old, products, () => currencies.find((each) => each.currency === old.currency))];
    const offered = products.filter((each) => each.status === "active");
    if (!offered.length) return [title, card(null, empty("There is nothing to sell yet", h("a", { href: link("product") }, "Create a product first")))];
    return [title, creating(customer, offered, currencies)];
  });
}

function chooseCustomer() {
  async function choose({ customer }) {
    const goOn = onward();
    const found = await findCustomer(customer);
    if (!found) throw new Error(`No customer has the id or external id ${customer}. Choose one of the suggestions, or create the customer first.`);
    goOn("subscription-form", { customer: found.id });
  }
  const whose = customerField("", { required: true }, "Type a name, and choose from the suggestions.");
  return form("stack.narrow", choose, card("Who it is for", whose), h("div.actions", {}, h("a.button", { href: link("customer-form") }, "New customer"), submit("Continue")));
}

function productList(held, products, unit) {
  const row = (item) => soldProduct(item, products, unit);
  const rows = rowList("product", held.map(row));
  return { parts: [rows.node, h("div.buttons", {}, button("Add product", () => rows.add(row(null))))], ...rows };
}

function creating(customer, products, currencies) {
  const usual = customer.currency ?? products.flatMap((each) => each.price_configurations)[0]?.currency ?? "USD";
  const onchange = () => sold.all().forEach((each) => each.showCurrency());
  const currency = select(null, currencies.map((each) => each.currency), usual, { disabled: Boolean(customer.currency), onchange });
  const sold = productList([null], products, () => currencies.find((each) => each.currency === currency.value));

  async function save({ name, ...terms }) {
    const goOn = onward();
    const saved = await post("v2/subscriptions", { ...terms, name: name.trim() || null, customer_id: customer.id, currency: currency.value, products: sold.read() });
    announce("The subscription was created.");
    goOn("subscription", { id: saved.id });
  }

  const zone = customer.timezone ?? "UTC";
  const today = local(new Date().toISOString(), zone).slice(0, 10);
  return form(
    "stack.narrow",
    save,
    card(
      "Periods",
      h(
        "div.grid",
        {},
        field("Name", input("name", "", { placeholder: "optional" })),
        field("Currency", currency),
        field("Start date", input("starts_at", today, { type: "date", required: true }), `In ${zone}. Usage since a past date is billed too.`),
        field("Periods run", select("billing_cycle_alignment", ALIGNMENTS)),
      ),
    ),
    card("Products", sold.parts),
    h("div.actions", {}, h("a.button", { href: link("customer", { id: customer.id }) }, "Cancel"), submit("Create subscription")),
  );
}

function editing(old, products, unit) {
  const sold = productList(old.products, products, unit);
  const untouched = stringify(sold.read());
  const date = input("date", "", { type: "date", required: true, disabled: true });
  const moments = [["", "To the period in progress"], ["next_period", "From the next period"], ["date", "From the start of a day"]];
  const when = select("when", moments, null, { onchange: () => (date.disabled = when.value !== "date") });

  const versionOf = ({ plan_id, plan_version }) => `${plan_id} ${plan_version}`;
  const movesPlan = Boolean(old.pending_change?.plan_id) && versionOf(old.pending_change) !== versionOf(old);

  function review(values) {
    const changes = { name: values.name.trim() || null };
    if (stringify(sold.read()) !== untouched) Object.assign(changes, { products: sold.read(), apply_at: values.date ?? (values.when || null) });
    reviewChange(old, "Save this change?", { changes }, (body) => call("PUT", path`v2/subscriptions/${old.id}`, { body }));
  }

  return form(
    "stack.narrow",
    review,
    old.pending_change && h("p.notice", {}, `A change is pending from ${local(old.pending_change.apply_at, old.timezone)}. New terms from the next period or from a day replace what it does to products. New terms for the period in progress leave it in place. Fewer credits, or a lower fee for them, always wait for the next period.`),
    movesPlan && h("p.notice", {}, "The pending change moves it to another plan or version. This form has the present products and prices, so new terms from the next period or from a day take the place of that version's."),
    old.plan_id && !old.own_terms.includes("products") && h("p.notice", {}, "Its products follow a plan. If you change them, they become its own terms, and the plan's migrations skip it."),
    card(null, field("Name", input("name", old.name, { placeholder: "optional" }))),
    card("Products", sold.parts),
    card("When it applies", h("div.grid", {}, field("New terms apply", when), field("Day", date, `In ${old.timezone}.`))),
    h("div.actions", {}, h("a.button", { href: link("subscription", { id: old.id }) }, "Cancel"), submit("Review…")),
  );
}
