// The events behind one line of charges or of a statement.

import { get, path } from "../shared/api.js";
import { lineName } from "../shared/bill.js";
import { card, empty, h, heading, loading, table } from "../shared/dom.js";
import { summary } from "../shared/records.js";
import { grouped } from "../shared/exact.js";
import { PAGE, orMissing, skipPager } from "../shared/lists.js";
import { local, period } from "../shared/range.js";
import { link } from "../shared/view.js";

export function linePage(query) {
  return loading(async () => {
    const base = path`v2/subscriptions/${query.subscription}`;
    const [subscription, charges, page] = await Promise.all([
      get(base),
      get(`${base}/charges`, { at: query.start }),
      get(`${base}/events`, { product_id: query.product, price_group_id: query.group, period_start: query.start, skip: query.skip, take: PAGE }).catch(orMissing),
    ]);
    if (!page) return [heading("Events behind a line"), card(null, empty("This period is no longer billed", "The subscription has since been ended before it. An adjustment credits what was billed for it."))];
    const zone = subscription.timezone;
    const line = charges.lines.find((each) => each.product_id === query.product && each.period_start === query.start && !each.adjustment && each.type !== "overage" && each.price_group?.id === query.group);
    const columns = [
      ["Time", (event) => local(event.timestamp, zone)],
      ["Record id", (event) => h("code", {}, String(event.payload.id ?? ""))],
      ["Record", (event) => h("code", {}, summary(event.payload))],
    ];
    const isSeats = subscription.products.some((each) => each.id === query.product && each.type === "seat");
    const back = line?.statement_id ? ["statement", line.statement_id, "Its statement"] : ["subscription", subscription.id, "Its subscription"];
    return [
      heading(line ? `Events behind ${lineName(line)}` : "Events behind a line", line && period(line, zone), h("a.button", { href: link(back[0], { id: back[1] }) }, back[2])),
      line && h("p", {}, "The quantity is now ", h("strong", {}, grouped(line.quantity)), ". ", line.statement_id && "These are the events as they are today, so they include any that came or changed after the statement. ", isSeats && "Seats are listed by their present records."),
      card(null, page.data.length ? [table("Events", columns, page.data), skipPager("line", query, page, "events")] : empty("No events", "A fee has none, and neither has a period without usage.")),
    ];
  });
}
