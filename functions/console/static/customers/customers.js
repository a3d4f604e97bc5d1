// The list of registered customers.

import { get } from "../shared/api.js";
import { badge, card, empty, h, heading, loading, submit, table } from "../shared/dom.js";
import { field, form, input, select } from "../shared/forms.js";
import { PAGE, cursorPager, customerName } from "../shared/lists.js";
import { go, link } from "../shared/view.js";

const COLUMNS = [
  ["Name", (each) => [h("a", { href: link("customer", { id: each.id }) }, customerName(each)), " ", each.status === "archived" && badge("Archived")]],
  ["External id", (each) => h("code", {}, each.external_id)],
  ["Currency", (each) => each.currency, "wide"],
  ["Subscriptions", (each) => String(each.subscription_ids.length), "number"],
];

export function customersPage(query) {
  const { search, status, cursor } = query;
  return [
    heading("Customers", "Those whom you bill.", h("a.button.primary", { href: link("customer-form") }, "New customer")),
    form(
      "toolbar",
      (values) => go("customers", values),
      field("Name, id or email", input("search", search, { type: "search" })),
      field("Show", select("status", [["", "Active"], ["archived", "Archived"], ["any", "All"]], status)),
      submit("Search", "quiet"),
    ),
    card(
      null,
      loading(async () => {
        const page = await get("v2/customers", { search, status, cursor, limit: PAGE });
        if (page.data.length) return [table("Customers", COLUMNS, page.data), cursorPager("customers", query, page.next_cursor)];
        if (search) return empty("No customer matches", ["Events may carry the name all the same. ", h("a", { href: link("customer", { id: search }) }, `See the usage of ${search}`)]);
        return empty(status === "archived" ? "No customers are archived" : "No customers are registered", "Usage is metered for any name that events carry, but only a customer can be billed.");
      }),
    ),
  ];
}
