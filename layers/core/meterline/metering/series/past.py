"""Reading one customer's levels, from the rows and the versions that they replaced."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import TypeVar

from meterline.base.errors import Invalid
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.metering.events import Identity
from meterline.metering.meters import EMPTY, Meter, folds
from meterline.metering.series import Row, history, place_of
from meterline.metering.series.checked_reads import Moved
from meterline.metering.series.copies import Copy
from meterline.metering.series.history import Replacement
from meterline.metering.series.levels import Holding, Levels
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.totals import ReadTotals, Totals
from meterline.metering.series.whole_reads import has_moved

T = TypeVar("T")
_ByRecord = dict[str, list[Replacement]]

_LOOK_EVERY = 10_000
"""Rows or versions. A read that a move will tear at its end had better stop early."""


class TooManyChanges(Invalid):
    def __init__(self, limit: int) -> None:
        super().__init__(
            "start_date", f"over {limit:,} versions have come or gone since then; choose a later one"
        )


@dataclass
class Past:
    snapshots: Sequence[Snapshot]
    totals: ReadTotals = Totals
    limit: int | None = None
    """On the rows, and on the past versions, that one read takes."""
    unsaved: Sequence[Replacement] = ()
    uncounted: Collection[tuple[str, int]] = ()
    """Record ids and revisions that are known to be ahead of the rows."""
    late_until: int = LATEST
    """Late versions that were sent after this are left out."""
    followed: set[str] = field(default_factory=set)
    """The records that a read has had to follow to another customer."""

    def without(self, names: Collection[str]) -> "Past":
        return replace(self, snapshots=[each for each in self.snapshots if each.series.customer not in names])

    def levels(self, meters: Sequence[Meter], window: Span) -> Levels:
        """Buckets stand in for earlier rows, unless a value is picked."""
        if any(meter.operation in folds.PICKING for meter in meters):
            return Levels(window, [(meter, EMPTY) for meter in meters], self._holdings(window, EARLIEST)[0])
        totals = self.totals(self.snapshots, [(meter, Span(EARLIEST, window.start)) for meter in meters])
        earlier = [totals.state(meter, Span(EARLIEST, window.start)) for meter in meters]
        holdings, folded = self._holdings(window, window.start)
        base = []
        for meter, state in zip(meters, earlier, strict=True):
            parts = (meter.measure(row.content) for row in folded if row.content)
            base.append((meter, reduce(folds.subtract, parts, state)))
        return Levels(window, base, holdings)

    def _holdings(self, window: Span, rows_from: int) -> tuple[list[Holding], list[Row]]:
        """Also gives the rows among them that lie before `rows_from`."""
        # Rows first: whatever they have replaced is stored by then.
        span = Span(rows_from, window.end)
        rows = _newest(self._limited(row for each in self.snapshots for row in each.rows(span)))
        replaced, late = self._replaced(window.start)
        rows |= self._rows_of({name: each for name, each in replaced.items() if name not in rows})
        holdings = [
            each
            for name in rows.keys() | replaced.keys() | late.keys()
            for each in self._with_late(
                self._of_record(rows.get(name), replaced.get(name, [])), late.get(name)
            )
        ]
        return holdings, [row for row in rows.values() if row.timestamp < rows_from]

    def _limited(self, found: Iterable[T]) -> list[T]:
        taken = []
        for number, each in enumerate(found, 1):
            if self.limit and number > self.limit:
                raise TooManyChanges(self.limit)
            if number % _LOOK_EVERY == 0 and has_moved(self.snapshots):
                raise Moved
            taken.append(each)
        return taken

    def _replaced(self, instant: int) -> tuple[_ByRecord, _ByRecord]:
        """The versions that were replaced, and the late ones."""
        stored = self._limited(
            one for each in self.snapshots for one in history.since(each.store, each.series, instant)
        )
        seen: set[tuple[str, tuple[int, int]]] = set()
        replaced: _ByRecord = defaultdict(list)
        late: _ByRecord = defaultdict(list)
        # Of two accounts of one version, the stream's goes before the audit's, and one with its record first.
        every = [*stored, *self.unsaved]
        for each in sorted(every, key=lambda each: (each.order, each.revision, not each.old.text)):
            is_ours = any(name in self._names for name in each.customers)
            if each.cuts is None:
                is_ahead = (each.record_id, each.revision) in self.uncounted
            else:
                is_ahead = each.arrival > self.late_until
            if is_ours and not is_ahead and (each.record_id, each.order) not in seen:
                seen.add((each.record_id, each.order))
                (replaced if each.cuts is None else late)[each.record_id].append(each)
        return replaced, late

    def _with_late(
        self, holdings: Iterable[Holding], late: Sequence[Replacement] | None
    ) -> Iterable[Holding]:
        """Each version ends where a late one with a later timestamp begins."""
        if not late:
            return holdings
        starts = [*sorted(each.old.timestamp for each in late), LATEST]
        own = (each for each in late if each.old.customer in self._names and each.old.text)
        every = (
            *holdings,
            *(Holding(Span(each.old.timestamp, each.next_timestamp), each.old) for each in own),
        )
        return (
            Holding(span.within(Span(EARLIEST, starts[bisect_right(starts, content.timestamp)])), content)
            for span, content in every
        )

    @cached_property
    def _names(self) -> dict[str, Snapshot]:
        return {each.series.customer: each for each in self.snapshots}

    def _rows_of(self, replaced: Mapping[str, Sequence[Replacement]]) -> dict[str, Row]:
        """A row stands where the last replacement put it, unless the rollup has yet to count that."""
        names = self._names

        def rows_at(places: Iterable[tuple[str, int, str]]) -> dict[str, Row]:
            ours: dict[str, list[str]] = defaultdict(list)
            for name, timestamp, record_id in places:
                ours[name].append(place_of(timestamp, record_id))
            found = (names[name].stored_at(each) for name, each in ours.items() if name in names)
            return _newest(row for rows in found for row in rows.values() if row.content)

        last = [each[-1] for each in replaced.values()]
        rows = rows_at((each.next_customer, each.next_timestamp, each.record_id) for each in last)
        missing = (one for name, each in replaced.items() if name not in rows for one in each)
        rows |= rows_at((each.old.customer, each.old.timestamp, each.record_id) for each in missing)
        # A copy may be so old that it has the record from before a delete, to which no replacement leads.
        lost = replaced.keys() - rows.keys()
        copied = (
            row for each in self.snapshots if lost and isinstance(each, Copy) for row in each.rows(ALL_TIME)
        )
        return rows | _newest(row for row in copied if row.record_id in lost)

    def _of_record(self, row: Row | None, replaced: Sequence[Replacement]) -> Iterator[Holding]:
        """Newest first: a version ends where any later one begins."""
        names = self._names
        counted = [each for each in replaced if not row or each.revision <= row.revision]
        while not row and counted and counted[-1].next_customer in names:
            counted.pop()  # the record would be here, so it is deleted or not counted yet
        until = LATEST
        if row and row.content:
            until = _begins(row.timestamp, counted[-1] if counted else None, names)
            yield Holding(Span(until, LATEST), row.content)
        for index, each in reversed(list(enumerate(counted))):
            until = min(until, each.at)
            if each.old.customer in names and each.old.text:  # without its record, it has been erased
                if each.keeps_timestamp and each.next_customer not in names:
                    until = min(until, self._next_timestamp_elsewhere(each, row or counted[-1]))
                begins = _begins(each.old.timestamp, counted[index - 1] if index else None, names)
                yield Holding(Span(begins, until), each.old)
                until = min(until, begins)

    def _next_timestamp_elsewhere(self, left: Replacement, newest: Row | Replacement) -> int:
        """A record that left on arrival may since have been given a version that is dated before that."""
        self.followed.add(left.record_id)
        store, series = self.snapshots[0].store, self.snapshots[0].series
        identity = Identity(series.workspace, series.event_type, left.record_id)
        past = history.of_record(store, identity)
        later = (each for each in past if each.order > left.order and each.cuts is None)
        known = (each for each in later if each.revision <= newest.revision or self._is_counted(each))
        return next((each.next_timestamp for each in known if not each.keeps_timestamp), LATEST)

    def _is_counted(self, replacement: Replacement) -> bool:
        """A record's coming back counts once its row shows, which may lie before the rows that were read."""
        if not (snapshot := self._names.get(replacement.next_customer)):
            return True
        place = place_of(replacement.next_timestamp, replacement.record_id)
        row = snapshot.stored_at([place]).get(place)
        return row is not None and row.revision >= replacement.revision


def _begins(timestamp: int, before: Replacement | None, names: Collection[str]) -> int:
    follows = before and before.next_timestamp == timestamp and before.next_customer in names
    return before.at if before and follows else timestamp


def _newest(rows: Iterable[Row]) -> dict[str, Row]:
    return {row.record_id: row for row in sorted(rows, key=lambda row: row.revision)}
