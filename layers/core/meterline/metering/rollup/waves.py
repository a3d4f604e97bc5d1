"""Ordering a batch of changes for the rollup. Pure."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from meterline.metering.events import Identity
from meterline.metering.rollup.changes import Change
from meterline.metering.series import Series

_CROWDED = 32
_VERSIONS_IN_SLICE = 1000


def waves(changes: Iterable[Change]) -> list[list[list[Change]]]:
    """Waves to run in turn, each of groups for one series that can run side by side.

    Every event's changes keep their order. That has no bearing on the final totals, but out of
    order an event could stand in two places for a moment.
    """
    found: list[dict[Series, list[Change]]] = []
    latest: dict[Identity, tuple[int, Series]] = {}
    for change in changes:
        if not change.rows:
            continue
        series, _ = change.rows[-1]
        number, previous = latest.get(change.event.identity, (0, series))
        number += previous != series
        latest[change.event.identity] = (number, series)
        if number == len(found):
            found.append(defaultdict(list))
        found[number][series].append(change)
    # Crowded series go last, so that they keep no other waiting.
    return [sorted(wave.values(), key=lambda group: len(group) > _CROWDED) for wave in found]


def slices(changes: Sequence[Change]) -> list[list[Change]]:
    """Each has a bounded number of past versions to store, so that one which is done stays done."""
    found: list[list[Change]] = []
    room = 0
    for change in changes:
        if (versions := 1 + len(change.event.between)) > room:
            found.append([])
            room = _VERSIONS_IN_SLICE
        found[-1].append(change)
        room -= versions
    return found


def by_time(changes: Sequence[Change]) -> list[Change]:
    """So that a transaction touches few buckets. One event's changes still keep their order."""
    first_seen = {each.event.identity: each.rows[-1][1].timestamp for each in reversed(changes)}
    return sorted(changes, key=lambda each: first_seen[each.event.identity])
