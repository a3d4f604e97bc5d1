"""Holds: events that lapse unless their id is sent again.

The mark comes off with any later send that is no hold, also one that changes nothing else. Such a write keeps
the revision, and the rollup passes over it. So whoever relies on the mark makes it part of its condition.
"""

from meterline.base.storage import Condition, Item, Key, Put, as_read

HELD = "held_until"


def as_it_is(item: Item | None) -> Condition:
    """The event has neither been written nor been settled since it was read."""
    (revision,), (held,) = (as_read(name, (item or {}).get(name)) for name in ("revision", HELD))
    return ((*revision, *held),)


def settling(key: Key, item: Item) -> Put:
    attributes = {name: value for name, value in item.items() if name != HELD}
    return Put(key, attributes, as_read("revision", item["revision"]))


def extending(key: Key, item: Item, until: int) -> Put:
    return Put(key, {**item, HELD: until}, as_it_is(item))
