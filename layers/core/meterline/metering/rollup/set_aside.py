"""Stream records that could not be applied. The event itself is safe in the Events table."""

import json
from collections.abc import Collection

from meterline.base.errors import Unavailable
from meterline.base.storage import Item, Key, Put, Query, Store, Table, partition, wire
from meterline.base.storage.streams import Record
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.base.values.ids import fingerprint

FAILED = Query(Table.CONTROL, partition("failed record"))


def set_aside(store: Store, record: Record, error: Exception) -> bool:
    """Leave a note for the audit. Returns whether it was stored."""
    keys = json.dumps(record["dynamodb"]["Keys"], sort_keys=True)
    name = fingerprint(keys)
    note = {"event": keys, "error": type(error).__name__, "at": store.clock.now()}
    images = (record["dynamodb"].get(name) or {} for name in ("OldImage", "NewImage"))
    if customers := [each["customer"].get("S") for each in images if "customer" in each]:
        note["customers"] = json.dumps(customers)
    try:
        store.write(Put(Key(Table.CONTROL, FAILED.partition, name), note))
    except Unavailable:
        return False
    log_failure("A stream record was set aside; run meterline audit", error, note=name)
    emit_metrics(RecordsFailed=1)
    return True


def is_set_aside(store: Store, event: Key) -> bool:
    name = fingerprint(json.dumps(wire.key_of(event), sort_keys=True))
    return bool(store.get(Key(Table.CONTROL, FAILED.partition, name)))


def event_key(note: Item) -> Key:
    keys = wire.decode(json.loads(note["event"]))
    return Key(Table.EVENTS, keys["pk"], keys["sk"])


def notes_of(store: Store, workspace: str) -> list[Item]:
    return [note for note in store.items(FAILED) if event_key(note).pk.startswith(partition(workspace))]


def may_concern(note: Item, names: Collection[str]) -> bool:
    return "customers" not in note or any(each in names for each in json.loads(note["customers"]))
