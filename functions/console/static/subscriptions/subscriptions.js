// The list of subscriptions.

import { get } from "../shared/api.js";
import { customerField } from "../shared/customer-field.js";
import { card, empty, h, heading, loading, submit, table } from "../shared/dom.js";
import { field, form, select } from "../shared/forms.js";
import { PAGE, customerCell, customersOf, skipPager } from "../shared/lists.js";
import { local } from "../shared/range.js";
import { statusOf, subscriptionName } from "../shared/subscription-summary.js";
import { go, link } from "../shared/view.js";

export function subscriptionsPage(query) {
  return [
    heading("Subscriptions", "Each sells products to a customer, period after period.", h("a.button.primary", { href: link("subscription-form") }, "New subscription")),
    form(
      "toolbar",
      (values) => go("subscriptions", values),
      customerField(query.customer),
      field("Show", select("status", [["", "All"], ["active", "Active"], ["pending", "Not yet begun"], ["cancelled", "Cancelled"]], query.status)),
      submit("Apply", "quiet"),
    ),
    card(null, loading(() => list(query))),
  ];
}

async function list(query) {
  const page = await get("v2/subscriptions", { customer_id: query.customer, status: query.status, skip: query.skip, take: PAGE });
  if (!page.data.length) return query.customer || query.status ? empty("No subscription matches") : empty("No subscriptions yet", "Nobody is billed until there is one.");
  const columns = [
    ["Subscription", (each) => h("a", { href: link("subscription", { id: each.id }) }, subscriptionName(each))],
    ["Customer", customerCell(await customersOf(page.data))],
    ["Starts", (each) => local(each.starts_at, each.timezone), "wide"],
    ["Status", statusOf],
  ];
  return [table("Subscriptions", columns, page.data), skipPager("subscriptions", query, page, "subscriptions")];
}
