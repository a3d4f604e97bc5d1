"""Ordering a batch of changes for the rollup. Pure."""

from collections import defaultdict
from collections.abc import Iterable

from meterline.events import Identity
from meterline.usage.changes import Change
from meterline.usage.series import Series


def waves(changes: Iterable[Change]) -> list[list[list[Change]]]:
    """Waves to run in turn, each of groups for one series that can run side by side.

    Every event's changes keep their order. That has no bearing on the final totals, but out of
    order an event could stand in two places for a moment. Within a group, events go by time, so
    that a transaction touches few buckets.
    """
    found: list[dict[Series, list[Change]]] = []
    latest: dict[Identity, tuple[int, Series]] = {}
    first_seen: dict[Identity, int] = {}
    for change in changes:
        if not change.rows:
            continue
        series, row = change.rows[-1]
        number, previous = latest.get(change.event.identity, (0, series))
        number += previous != series
        latest[change.event.identity] = (number, series)
        first_seen.setdefault(change.event.identity, row.timestamp)
        if number == len(found):
            found.append(defaultdict(list))
        found[number][series].append(change)
    return [
        [sorted(group, key=lambda change: first_seen[change.event.identity]) for group in wave.values()]
        for wave in found
    ]
