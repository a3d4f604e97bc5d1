// Creating and editing a customer.

import { call, get, path, post } from "../shared/api.js";
import { announce, button, card, h, heading, loading, submit } from "../shared/dom.js";
import { typed } from "../shared/exact.js";
import { checkbox, confirm, field, form, input, select, trimmed } from "../shared/forms.js";
import { link, onward } from "../shared/view.js";

export function customerFormPage({ id, external_id }) {
  return [
    heading(id ? "Edit customer" : "New customer"),
    loading(async () => editor(...(await Promise.all([id ? get(path`v1/customers/${id}`) : { external_id }, get("v1/currencies")])))),
  ];
}

function editor(old, currencies) {
  const route = path`v1/customers/${old.id}`;
  const stripeId = old.custom_properties?.stripe_customer_id ?? "";
  const goOn = onward();

  async function save({ exempt, tax_rate_custom, stripe, ...texts }) {
    // Only what was edited is sent, as someone else may have changed the rest meanwhile.
    const edited = Object.entries(texts).filter(([name, value]) => !old.id || value !== (old[name] ?? ""));
    const body = Object.fromEntries(edited.map(([name, value]) => [name, trimmed(value, old[name])]));
    if (tax_rate_custom !== String(old.tax_rate_custom ?? "")) body.tax_rate_custom = typed(tax_rate_custom, "Tax rate");
    if (Boolean(exempt) !== (old.taxability === "exempt")) body.taxability = exempt ? "exempt" : "taxable";
    if (stripe !== String(stripeId)) body.custom_properties = { ...old.custom_properties, stripe_customer_id: stripe.trim() || undefined };
    const saved = await (old.id ? call("PUT", route, { body }) : post("v1/customers", body));
    announce("The customer was saved.");
    goOn("customer", { id: saved.id });
  }

  const archived = old.status === "archived";
  async function archive() {
    await call("PUT", `${route}/${archived ? "unarchive" : "archive"}`);
    goOn("customer", { id: old.id });
  }

  const consequence = archived ? "It is listed again, and can take new subscriptions." : "It leaves the list, and takes no new subscriptions. Those that it has go on billing.";
  const verb = archived ? "Unarchive" : "Archive";
  return form(
    "stack.narrow",
    save,
    card(
      "Who it is",
      h(
        "div.grid",
        {},
        field("Name", input("name", old.name, { required: !old.id })),
        field("External id", input("external_id", old.external_id), "The customer_id that your events carry."),
        field("Billing email", input("billing_email", old.billing_email)),
        field("Stripe customer id", input("stripe", stripeId), "Only for sending statements to Stripe."),
      ),
    ),
    card(
      "How it is billed",
      h(
        "div.grid",
        {},
        field("Currency", select("currency", [["", "That of its first subscription"], ...currencies.map((each) => each.currency)], old.currency)),
        field("Time zone", input("timezone", old.timezone, { list: "zones", placeholder: "UTC" }), "New subscriptions' periods follow it."),
        field("Tax rate in percent", input("tax_rate_custom", old.tax_rate_custom, { inputmode: "decimal", placeholder: "none" })),
      ),
      h("datalist", { id: "zones" }, Intl.supportedValuesOf("timeZone").map((each) => h("option", { value: each }))),
      checkbox("exempt", "Exempt from tax", old.taxability === "exempt"),
    ),
    h(
      "div.actions",
      {},
      old.id && button(`${verb}…`, () => confirm(`${verb} this customer?`, consequence, `${verb} customer`, archive, "primary")),
      h("a.button", { href: old.id ? link("customer", { id: old.id }) : link("customers") }, "Cancel"),
      submit("Save customer"),
    ),
  );
}
