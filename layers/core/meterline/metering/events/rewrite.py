"""Changing many events: a consistent read, then a transaction on the revisions that were read."""

from collections.abc import Callable, Sequence

from meterline.base.storage import MAX_TRANSACTION_ITEMS, Item, Key, Put, Store, as_read, chunks, commit
from meterline.metering.events.holds import HELD, settling


def next_revision(store: Store, key: Key, item: Item | None, attributes: Item) -> Put:
    revision = item["revision"] if item else None
    attributes = {**attributes, "revision": (revision or 0) + 1, "written": store.clock.now()}
    return Put(key, attributes, as_read("revision", revision))


def rewrite(
    store: Store,
    keys: Sequence[Key],
    change: Callable[[Key, Item | None], Item | None],
    settles: bool = False,
) -> int:
    """Store what `change` makes of each item, unless that is None. Returns how many were changed.

    A send `settles` the holds that it leaves as they are.
    """

    def plan(some: Sequence[Key]) -> tuple[list[Put], int]:
        stored = store.get_many(some)
        writes, settled = [], []
        for key in some:
            item = stored.get(key)
            if (attributes := change(key, item)) is not None:
                writes.append(next_revision(store, key, item, attributes))
            elif settles and item and HELD in item:
                settled.append(settling(key, item))
        return [*writes, *settled], len(writes)

    parts = chunks(keys, MAX_TRANSACTION_ITEMS)
    return sum(store.each(lambda some: commit(store, lambda: plan(some)), parts))
