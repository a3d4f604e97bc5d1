// The list of registered customers.

import { get } from "./api.js";
import { card, empty, h, heading, loading, submit, table } from "./dom.js";
import { field, form, input } from "./forms.js";
import { go, link } from "./view.js";

const COLUMNS = [
  ["Name", (each) => h("a", { href: link("customer", { id: each.id }) }, each.name || each.external_id || each.id)],
  ["External id", (each) => h("code", {}, each.external_id)],
  ["Currency", (each) => each.currency],
  ["Subscriptions", (each) => String(each.subscription_ids.length), "number"],
];

export function customersPage({ cursor }) {
  return [
    heading("Customers"),
    form("toolbar", (values) => go("customer", values), field("Id, external id or name in events", input("id", "", { required: true })), submit("Open", "quiet")),
    card(
      null,
      loading(async () => {
        const page = await get("v2/customers", { cursor });
        if (!page.data.length) return empty("No customers are registered", "Usage is metered all the same. Open any name that events carry.");
        return [
          table("Customers", COLUMNS, page.data),
          h(
            "footer.pager",
            {},
            cursor && h("a.button", { href: link("customers") }, "First page"),
            page.has_more && h("a.button", { href: link("customers", { cursor: page.next_cursor }) }, "Next page"),
          ),
        ];
      }),
    ),
  ];
}
