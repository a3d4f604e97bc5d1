"""Exact totals for any range.

A read starts at the coarsest tally and goes down a grain only where a bucket straddles an edge or
its meter is not built, ending at the rows, and then adds the tail. Each event is thus counted from exactly
one item, and for all meters from the same one, so that a replacement cannot be half seen.
"""

import sys
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import NamedTuple

from meterline.base.errors import Unavailable
from meterline.base.values.calendar import Span, joined, without
from meterline.metering.meters import EMPTY, Meter, State
from meterline.metering.meters.folds import subtract
from meterline.metering.meters.groups import Groups, Measure
from meterline.metering.series import Grain, Row
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket, Tally
from meterline.metering.series.wide import WideFold

UNBUILT_ROWS = 25_000
"""How many rows a request folds for a meter that is still being built, before it answers 503."""

_WIDE_SPANS = 3
"""Whose distinct values are in memory at once."""


class StillBuilding(Unavailable):
    def __init__(self) -> None:
        super().__init__("The aggregator is still being built over past events; ask again soon")


class Part(NamedTuple):
    """Some of one customer's events in one tick, with a state for each of the tick's meters."""

    customer: str
    tick: int
    states: list[State]


@dataclass
class Left:
    """Where a series has to be looked at more closely."""

    grain: Grain | None
    buckets: list[Span] = field(default_factory=list)
    """To be read in that grain."""
    rows: list[Span] = field(default_factory=list)
    expected_rows: int = 0


Fill = Callable[[Snapshot, Bucket, Sequence[Meter]], list[State] | None]
"""Another source for the states of a bucket that does not hold them."""


class Fold:
    """Tick `n` runs from `edges[n]` to `edges[n + 1]`, and is measured by `meters[n]`."""

    def __init__(
        self,
        edges: Sequence[int],
        meters: Sequence[Sequence[Meter]],
        unbuilt_rows: int | None = None,
        fill: Fill | None = None,
    ) -> None:
        self.span = Span(edges[0], edges[-1])
        self._edges = edges
        self._meters = meters
        self._unbuilt_rows = unbuilt_rows or UNBUILT_ROWS
        self._fill = fill

    def of_series(self, snapshots: Iterable[Snapshot]) -> Iterator[Part]:
        for each in snapshots:
            left = Left(Grain.MONTH)
            if part := self.settled(each.series.customer, each.head):
                yield part
            elif self._overlaps(each.head):
                left.buckets.append(self.span)
            yield from self.rest(each, left)

    def rest(self, snapshot: Snapshot, left: Left) -> Iterator[Part]:
        """What is left, and the tail."""
        customer = snapshot.series.customer
        beyond_tail: list[Span] = []
        while left.grain and left.buckets:
            found = [b for span in joined(left.buckets) for b in snapshot.buckets(left.grain, span)]
            left.grain, left.buckets, unbuilt = left.grain.finer, [], 0
            for bucket in found:
                if part := self.settled(customer, bucket) or self._filled(snapshot, bucket):
                    yield part
                    beyond_tail += [bucket.span] if snapshot.is_newer(bucket.commit) else []
                else:
                    unbuilt = self.look_closer(bucket, left, unbuilt)
        spans = joined(left.rows)
        for span in spans:
            yield from self.of_rows(
                customer, snapshot.rows(span, descending=True, expect=left.expected_rows // len(spans))
            )
        if snapshot.tail.data or not snapshot.head.events:  # a copy has neither
            for span in without([self.span], joined([*spans, *beyond_tail])):
                yield from self.of_rows(customer, snapshot.unbucketed(span))

    def of_rows(self, customer: str, rows: Iterable[Row]) -> Iterator[Part]:
        for row in rows:
            assert row.content
            tick = self._tick(row.timestamp)
            yield Part(customer, tick, [meter.measure(row.content) for meter in self._meters[tick]])

    def by_tick(self, parts: Iterable[Part]) -> list[list[State]]:
        ticks = [[EMPTY] * len(meters) for meters in self._meters]
        for _, tick, states in parts:
            ticks[tick] = list(map(Meter.merge, self._meters[tick], ticks[tick], states))
        return ticks

    def joined(self, snapshot: Snapshot) -> list[Part]:
        """One part for each tick that has any, so that no more is held for many rows than for a few."""
        ticks: dict[int, list[State]] = {}
        for _, tick, states in self.of_series([snapshot]):
            known = ticks.get(tick)
            ticks[tick] = list(map(Meter.merge, self._meters[tick], known, states)) if known else states
        return [Part(snapshot.series.customer, tick, states) for tick, states in ticks.items()]

    def settled(self, customer: str, tally: Tally) -> Part | None:
        """If it answers for itself."""
        if (tick := self._tick_around(tally)) is None:
            return None
        states = [state for meter in self._meters[tick] if (state := tally.whole(meter))]
        return Part(customer, tick, states) if len(states) == len(self._meters[tick]) else None

    def look_closer(self, bucket: Bucket, left: Left, unbuilt: int) -> int:
        """For a bucket that does not. Counts on the rows of its grain that a meter has yet to reach."""
        if not self._overlaps(bucket):
            return unbuilt
        if (fine := bucket.fine.within(self.span)).length:
            left.buckets.append(fine)
        if (thin := bucket.thin.within(self.span)).length:
            left.rows.append(thin)
            left.expected_rows += bucket.events * thin.length // bucket.thin.length
        if (unbuilt := unbuilt + self._unbuilt_in(bucket)) > self._unbuilt_rows:
            raise StillBuilding
        return unbuilt

    def _filled(self, snapshot: Snapshot, bucket: Bucket) -> Part | None:
        if not self._fill or (tick := self._tick_around(bucket)) is None:
            return None
        states = self._fill(snapshot, bucket, self._meters[tick])
        return Part(snapshot.series.customer, tick, states) if states else None

    def _unbuilt_in(self, bucket: Bucket) -> int:
        """At least how many of its rows have to be folded because a meter has not reached them."""
        if not self.span.start <= bucket.first <= bucket.last < self.span.end:
            return 0
        first, last = self._tick(bucket.first), self._tick(bucket.last)
        behind = (meter for meter in self._meters[first] if not bucket.whole(meter))
        throughout = (meter for meter in behind if meter in self._meters[last])
        return max(
            (bucket.events - bucket.states.get(meter.id, EMPTY).seen for meter in throughout), default=0
        )

    def _tick(self, instant: int) -> int:
        return bisect_right(self._edges, instant) - 1

    def _tick_around(self, tally: Tally) -> int | None:
        if not (tally.events and self.span.holds(tally.first)):
            return None
        tick = self._tick(tally.first)
        return tick if tally.last < self._edges[tick + 1] else None

    def _overlaps(self, tally: Tally) -> bool:
        return tally.events > 0 and max(tally.first, self.span.start) < min(tally.last + 1, self.span.end)


class Totals:
    """The states of some meters, each over its own span, from one pass over some series.

    Distinct values are read only when they are asked for, so ask within the same consistent read.
    """

    def __init__(
        self,
        snapshots: Sequence[Snapshot],
        wanted: Iterable[tuple[Meter, Span]],
        unbuilt_rows: int | None = None,
        fill: Fill | None = None,
    ) -> None:
        by_span: dict[Span, dict[str, Meter]] = defaultdict(dict)
        wide: dict[Span, dict[str, Meter]] = defaultdict(dict)
        for meter, span in wanted:
            (wide if meter.is_unique_count else by_span)[span][meter.id] = meter
        self._wide = lru_cache(_WIDE_SPANS)(lambda span: _wide_states(snapshots, wide[span], span))
        self._edges = sorted({edge for span in by_span for edge in span})
        meters: list[dict[str, Meter]] = [{} for _ in self._edges[1:]]
        for span, some in by_span.items():
            for tick in self._ticks(span):
                meters[tick].update(some)
        self._states: list[dict[str, State]] = []
        if meters:
            fold = Fold(self._edges, [list(each.values()) for each in meters], unbuilt_rows, fill)
            ticks = zip(meters, fold.by_tick(fold.of_series(snapshots)), strict=True)
            self._states = [dict(zip(ids, states, strict=True)) for ids, states in ticks]

    def state(self, meter: Meter, span: Span) -> State:
        if meter.is_unique_count:
            return self._wide(span)[meter.id]
        states = [self._states[tick][meter.id] for tick in self._ticks(span)]
        return reduce(meter.merge, states) if states else EMPTY

    def _ticks(self, span: Span) -> range:
        return range(bisect_left(self._edges, span.start), bisect_left(self._edges, span.end))


ReadTotals = Callable[[Sequence[Snapshot], Iterable[tuple[Meter, Span]]], Totals]


def _wide_states(snapshots: Sequence[Snapshot], meters: Mapping[str, Meter], span: Span) -> dict[str, State]:
    """Saved folds are of what is stored, so a draft's own changes are added afterwards."""
    groups = Groups(measure := Measure(tuple(meters.values())))
    for each in snapshots:
        groups.take(WideFold(each.as_stored(), measure, span).of(span))
    states = {name: groups.state(number) for number, name in enumerate(meters)}
    for before, after in (change for each in snapshots for change in each.unsaved_changes()):
        if (content := before or after) and span.holds(content.timestamp):
            for name, meter in meters.items():
                states[name] = meter.merge(states[name], meter.measure(after)) if after else states[name]
                states[name] = subtract(states[name], meter.measure(before)) if before else states[name]
    return states


def totals_of_any(snapshots: Sequence[Snapshot], wanted: Iterable[tuple[Meter, Span]]) -> Totals:
    """Also of meters that the rollup does not keep, such as the one that a period was closed with."""
    return Totals(snapshots, wanted, sys.maxsize, _from_rows)


def _from_rows(snapshot: Snapshot, bucket: Bucket, meters: Sequence[Meter]) -> list[State] | None:
    if snapshot.is_newer(bucket.commit):
        return None
    span = Span(bucket.first, bucket.last + 1)  # a later commit may add events that are of another tick
    groups = WideFold(snapshot, Measure(tuple(meters)), span).paged(span)
    return [groups.state(number) for number in range(len(meters))]
