"""Working through a batch of the Events table's stream records."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

from meterline.errors import Unavailable
from meterline.events import Identity, event_from
from meterline.storage import Store, wire
from meterline.storage.streams import Record
from meterline.usage import rollup
from meterline.usage.changes import Change
from meterline.usage.series import Series

_Group = list[tuple[int, Change]]


def consume(store: Store, records: Sequence[Record]) -> Record | None:
    """Returns the first record that has to be delivered again, if any."""
    changes = [
        (position, _change(record)) for position, record in enumerate(records) if not _is_blank(record)
    ]
    registry = cache(lambda workspace, event_type: rollup.open_registry(store, workspace, event_type))

    def failed_at(group: _Group) -> int | None:
        identity = group[0][1].event.identity
        try:
            rollup.apply(
                store, registry(identity.workspace, identity.event_type), [change for _, change in group]
            )
        except Unavailable:
            return min(position for position, _ in group)
        return None

    waves = _waves([(position, change) for position, change in changes if change.rows])
    for number, wave in enumerate(waves):
        if failures := [position for position in store.each(failed_at, wave) if position is not None]:
            waiting = (position for later in waves[number + 1 :] for group in later for position, _ in group)
            return records[min([*failures, *waiting])]
    return None


def _is_blank(record: Record) -> bool:
    """moto reports an update that creates an item as two changes, the first with only the keys."""
    return bool(record["dynamodb"].get("NewImage", {}).keys() == {"pk", "sk"})


def _change(record: Record) -> Change:
    images = record["dynamodb"]
    old = event_from(wire.decode(images["OldImage"])) if images.get("OldImage") else None
    return Change(old.content if old else None, event_from(wire.decode(images["NewImage"])))


def _waves(changes: _Group) -> list[list[_Group]]:
    """Groups, one for each series, that can run side by side while every event keeps its order.

    Order has no bearing on the final totals, but out of order an event could stand in two places
    for a moment. Within a group, events go by time, so that a transaction touches few buckets.
    """
    waves: list[dict[Series, _Group]] = []
    latest: dict[Identity, tuple[int, Series]] = {}
    first_seen: dict[Identity, int] = {}
    for position, change in changes:
        series, row = change.rows[-1]
        number, previous = latest.get(change.event.identity, (0, series))
        number += previous != series
        latest[change.event.identity] = (number, series)
        first_seen.setdefault(change.event.identity, row.timestamp)
        if number == len(waves):
            waves.append(defaultdict(list))
        waves[number][series].append((position, change))
    return [
        [sorted(group, key=lambda each: first_seen[each[1].event.identity]) for group in wave.values()]
        for wave in waves
    ]
