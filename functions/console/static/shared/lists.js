// What the pages that list things share.

import { all, get, path } from "./api.js";
import { h } from "./dom.js";
import { grouped } from "./exact.js";
import { link } from "./view.js";

export const PAGE = 25;

/** For a list that pages by `skip`. */
export function skipPager(page, query, { meta }, noun) {
  const [first, last] = [Number(meta.skipped), Number(meta.skipped) + Number(meta.taken)];
  return h(
    "footer.pager",
    {},
    h("span.note", {}, `${grouped(first + 1)} to ${grouped(last)} of ${grouped(meta.total)} ${noun}`),
    first > 0 && h("a.button", { href: link(page, { ...query, skip: Math.max(first - PAGE, 0) }) }, "Previous page"),
    last < Number(meta.total) && h("a.button", { href: link(page, { ...query, skip: last }) }, "Next page"),
  );
}

/** For a list that pages by a cursor. `next` is null on the last page. */
export const cursorPager = (page, query, next, note) =>
  h(
    "footer.pager",
    {},
    note && h("span.note", {}, note),
    query.cursor && h("a.button", { href: link(page, { ...query, cursor: null }) }, "First page"),
    next && h("a.button", { href: link(page, { ...query, cursor: next }) }, "Next page"),
  );

export const orMissing = (error) => (error.status === 404 ? null : Promise.reject(error));

export const customerName = (customer) => customer.name || customer.external_id || customer.id;

export const findCustomer = (name) => get(path`v1/customers/${name}`).catch(orMissing);

/** A map by id of the customers of up to 100 rows. Those that have been deleted are missing. */
export async function customersOf(rows) {
  const ids = [...new Set(rows.map((row) => row.customer_id))];
  const found = ids.length ? await all("v1/customers", { id__in: ids.join(","), status: "any" }) : [];
  return new Map(found.map((each) => [each.id, each]));
}

export const customerCell = (customers) => (row) =>
  h("a", { href: link("customer", { id: row.customer_id }) }, customerName(customers.get(row.customer_id) ?? { id: row.customer_id }));
