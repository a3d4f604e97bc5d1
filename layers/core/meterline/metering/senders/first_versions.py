"""Storing events so that the first version of each record id wins, until it is deleted."""

from collections.abc import Mapping, Sequence

from meterline.base.storage import Item, Key, Query, Store
from meterline.metering.events import Incoming, repeats
from meterline.metering.events.ingest import MakeWay
from meterline.metering.events.rewrite import rewrite


def store_first_versions(store: Store, events: Sequence[Incoming], make_way: MakeWay) -> None:
    firsts: dict[str, Incoming] = {}
    for event in events:
        firsts.setdefault(event.identity.record_id, event)
    by_key = {event.identity.key: event for event in firsts.values()}
    in_the_way = _store(store, by_key)
    if in_the_way and make_way(store, events[0].identity.workspace, list(in_the_way.values())):
        _store(store, {key: by_key[key] for key in in_the_way})


def _store(store: Store, by_key: Mapping[Key, Incoming]) -> dict[Key, Key]:
    """Returns, for each event that is not stored, where its first version is."""
    in_the_way = {}

    def unless_stored(key: Key, item: Item | None) -> Item | None:
        """Asked again if a racing request writes the item first."""
        # The item is at hand, so a resent batch pays for no query on what it has stored already.
        if first := key if item and "ts" in item else _stored_under_any_type(store, key):
            in_the_way[key] = first
            return None
        return repeats.after([by_key[key]], item)

    rewrite(store, list(by_key), unless_stored, settles=True)
    return in_the_way


def _stored_under_any_type(store: Store, key: Key) -> Key | None:
    """In these formats the event type is no part of an identity."""
    items = store.items(Query(key.table, key.pk))
    return next((Key(key.table, key.pk, item["sk"]) for item in items if "ts" in item), None)
