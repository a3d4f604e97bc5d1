// What an aggregator, as its form stands, makes of its event type's newest events.

import { post } from "../shared/api.js";
import { badge, empty, fill, h, loading, table } from "../shared/dom.js";
import { summary } from "../shared/records.js";
import { grouped } from "../shared/exact.js";
import { propertiesOf, recentRecords } from "../shared/properties.js";

const TRIED = 5;

function valueOf({ matches, number, distinct_values }) {
  if (!matches) return badge("Filtered out");
  if (distinct_values) return distinct_values.join(", ");
  return number == null ? badge("No usable value", "warning") : grouped(number);
}

/** `read` gives the fields that decide what is measured. The trial also fills `options` with the properties that it sees. */
export function aggregatorTrial(read, options) {
  const recent = new Map();
  let timer;

  const node = loading(async () => {
    const aggregator = read();
    if (!aggregator.entity) return empty("Choose an event type", "Its newest events are then tried here.");
    if (!recent.get(aggregator.entity)?.length) recent.set(aggregator.entity, await recentRecords(aggregator.entity));
    const records = recent.get(aggregator.entity);
    if (read().entity === aggregator.entity) fill(options, propertiesOf(records).map((each) => h("option", { value: each })));
    if (!records.length) return empty("No events of this type yet", "They will be counted when they come.");
    const properties = h("p.note", {}, `Recent events carry: ${propertiesOf(records).join(", ")}.`);
    if (aggregator.operation !== "count" && !aggregator.property && !aggregator.expression) return properties;
    const tried = records.slice(0, TRIED);
    let values;
    try {
      values = await post("v1/aggregators/preview", { aggregator, records: tried });
    } catch (error) {
      if (error.status !== 400) throw error;
      return [properties, h("p.notice", { role: "status" }, error.message)];
    }
    const columns = [
      ["Record id", ([record]) => h("code", {}, String(record.id)), "wide"],
      ["Record", ([record]) => h("code", {}, summary(record))],
      ["Counts as", ([, value]) => valueOf(value), "value"],
    ];
    return [properties, table("Recent events", columns, tried.map((record, index) => [record, values[index]]))];
  });

  function soon() {
    clearTimeout(timer);
    timer = setTimeout(node.reload, 300);
  }

  return { node, soon };
}
