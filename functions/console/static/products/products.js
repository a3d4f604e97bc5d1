// The list of products.

import { get } from "../shared/api.js";
import { badge, card, empty, h, heading, loading, submit, table } from "../shared/dom.js";
import { field, form, input, select } from "../shared/forms.js";
import { PAGE, skipPager } from "../shared/lists.js";
import { priceLabel } from "../shared/prices.js";
import { go, link } from "../shared/view.js";

const TYPES = { dynamic: "Usage", seat: "Seats", flat_fee: "Flat fee", credit: "Credits" };

const COLUMNS = [
  ["Name", (each) => [h("a", { href: link("product", { id: each.id }) }, each.name), " ", each.status === "archived" && badge("Archived")]],
  ["Bills", (each) => TYPES[each.type]],
  ["Prices", (each) => each.price_configurations.filter((one) => one.status === "active").map((one) => h("div", {}, priceLabel(one)))],
];

export function productsPage(query) {
  return [
    heading("Products", "What you sell, and at which prices.", h("a.button.primary", { href: link("product") }, "New product")),
    form(
      "toolbar",
      (values) => go("products", values),
      field("Name", input("search", query.search, { type: "search" })),
      field("Show", select("status", [["", "Active"], ["archived", "Archived"], ["any", "All"]], query.status)),
      submit("Search", "quiet"),
    ),
    card(
      null,
      loading(async () => {
        const page = await get("v1/products", { search: query.search, status: query.status, skip: query.skip, take: PAGE });
        if (page.data.length) return [table("Products", COLUMNS, page.data), skipPager("products", query, page, "products")];
        return query.search || query.status ? empty("No product matches") : empty("No products yet", "Create one to give an aggregator's usage a price.");
      }),
    ),
  ];
}
