// The properties that an event type's newest events carry.

import { get } from "./api.js";

const LOOKED_AT = 100;

export const recentRecords = async (type) => (await get("v1/events", { event_type: type, take: LOOKED_AT })).data.map((each) => each.record);

export const propertiesOf = (records) => [...new Set(records.flatMap(Object.keys))].sort();
