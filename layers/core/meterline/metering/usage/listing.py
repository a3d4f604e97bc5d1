"""Paging through events in time order, across any number of series.

Buckets guide the walk. Those without a match, or wholly within the skipped part, are passed over without
reading a row, and a series is opened only when its bounds say that it may hold the next one.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby

from meterline.base.values.calendar import Span
from meterline.base.values.instants import stamp
from meterline.metering.series import Grain, Row, Series, place_of
from meterline.metering.series.checked_reads import Moved
from meterline.metering.series.long_reads import TooLargeToCopy, copies_of, despite_moves
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket
from meterline.metering.series.whole_reads import check_whole, read_snapshots, until_whole
from meterline.metering.usage.selection import Selection

_WORTH_PRUNING = 1000
"""In a bucket with more events than this, the finer buckets are looked at before the rows."""

_TEARS_BEFORE_COPY = 4
_MAX_OPENED_AT_ONCE = 100
_MAX_TEXT = 5_000_000
"""A page that holds more is ended early, as no reply could carry it."""


@dataclass(frozen=True)
class Window:
    span: Span
    take: int
    skip: int = 0
    descending: bool = True
    after: tuple[int, str] | None = None
    """The timestamp and record id that the previous page ended with."""

    @property
    def remaining(self) -> Span:
        """The span from the cursor on."""
        if self.after is None:
            return self.span
        since, (start, end) = self.after[0], self.span
        return self.span.within(Span(start, since + 1) if self.descending else Span(since, end))

    def admits(self, place: str) -> bool:
        """Whether it lies past the cursor."""
        if self.after is None:
            return True
        return place < place_of(*self.after) if self.descending else place > place_of(*self.after)


@dataclass(frozen=True)
class _Next:
    """The next row of an opened series, ordered so that a heap gives the one that is due first."""

    row: Row
    rest: Iterator[Row]
    descending: bool

    def __lt__(self, other: "_Next") -> bool:
        return (self.row.place < other.row.place) is not self.descending


def page(selection: Selection, window: Window) -> tuple[list[Row], bool]:
    """The rows, and whether they end early for their size."""
    if selection.names is None:
        return _of_everyone(selection, window)
    return despite_moves(
        selection.store,
        selection.series,
        window.remaining,
        lambda each: _Walk(selection, window, each).page(),
    )


def _of_everyone(selection: Selection, window: Window) -> tuple[list[Row], bool]:
    """Only a series that keeps tearing the walk is copied."""
    copies: list[Snapshot] = []
    tears: Counter[Series | None] = Counter()

    def walk() -> tuple[list[Row], bool]:
        try:
            return _Walk(selection, window, copies).page()
        except Moved as moved:
            tears[moved.series] += 1
            if moved.series and tears[moved.series] == _TEARS_BEFORE_COPY:
                with suppress(TooLargeToCopy):
                    copies.extend(copies_of(selection.store, [moved.series], window.remaining))
            raise

    return until_whole(selection.store, walk)


class _Walk:
    def __init__(self, selection: Selection, window: Window, opened: Sequence[Snapshot]) -> None:
        self._selection, self._window, self._skip = selection, window, window.skip
        self._span = window.remaining
        self._snapshots = {each.series: each for each in opened}

    def page(self) -> tuple[list[Row], bool]:
        rows: list[Row] = []
        size = 0
        for row in self._rows() if self._window.take and self._span.length else ():
            assert row.content
            if rows and row.place == rows[-1].place:  # read in the tail, and then in its page
                continue
            rows.append(row)
            if len(rows) == self._window.take or (size := size + len(row.content.text)) > _MAX_TEXT:
                break
        return rows, size > _MAX_TEXT

    def _rows(self) -> Iterator[Row]:
        selection, span, descending = self._selection, self._span, self._window.descending
        sources: list[Iterable[Bucket]] = []
        if selection.names is None:
            everyone = selection.everyone(self._window.span)
            tails, fresh = everyone.tails, everyone.fresh | self._snapshots.keys()
            sources.append(
                each for each in everyone.buckets(Grain.DAY, span, descending) if each.series not in fresh
            )
            snapshots = self._open(fresh)
            sources += selection.store.each(
                lambda each: list(each.buckets(Grain.DAY, span, descending)), snapshots
            )
        else:
            tails, snapshots = {}, list(self._snapshots.values())
            sources += [each.buckets(Grain.DAY, span, descending) for each in snapshots]
        unbucketed: dict[Series, Iterable[Row]] = {name: tail.rows_in(span) for name, tail in tails.items()}
        unbucketed |= {each.series: each.unbucketed(span) for each in snapshots}
        matching = filter(self._matches, chain.from_iterable(unbucketed.values()))
        first = heapq.nlargest if descending else heapq.nsmallest
        loose = first(self._skip + self._window.take, matching, key=lambda row: row.place)
        return self._of_grain(Grain.DAY, heapq.merge(*sources, key=_start, reverse=descending), loose)

    def _open(self, series: Iterable[Series]) -> list[Snapshot]:
        series = list(series)
        unread = (each for each in series if each not in self._snapshots)
        for each in read_snapshots(self._selection.store, unread):
            check_whole([each])
            self._snapshots[each.series] = each
        return [self._snapshots[each] for each in series]

    def _of_grain(self, grain: Grain, buckets: Iterable[Bucket], loose: Iterable[Row]) -> Iterator[Row]:
        """`loose` are rows that none of the buckets counts."""
        descending, by_start = self._window.descending, defaultdict(list)
        for row in loose:
            by_start[grain.span_at(row.timestamp).start].append(row)
        grouped = ((start, list(some)) for start, some in groupby(buckets, key=_start))
        bare = ((start, list[Bucket]()) for start in sorted(by_start, reverse=descending))
        merged = heapq.merge(grouped, bare, key=lambda each: each[0], reverse=descending)
        for start, parts in groupby(merged, key=lambda each: each[0]):
            wanted = [each for _, some in parts for each in some if self._may_match(each)]
            yield from self._of_span(grain, wanted, list(filter(self._matches, by_start.get(start, ()))))

    def _of_span(self, grain: Grain, buckets: list[Bucket], loose: list[Row]) -> Iterator[Row]:
        known = self._known_matches(buckets)
        if known is not None and known + len(loose) <= self._skip:
            self._skip -= known + len(loose)
        elif self._skip > _WORTH_PRUNING and grain.finer and any(each.fine.length for each in buckets):
            snapshots = self._open(each.series for each in buckets)
            finer: list[Bucket] = []
            for bucket, snapshot in zip(buckets, snapshots, strict=True):
                loose += self._rows_in(snapshot, bucket.thin)
                finer += self._finer(snapshot, bucket)
            yield from self._of_grain(
                grain.finer, sorted(finer, key=_start, reverse=self._window.descending), loose
            )
        else:
            for row in self._merged(buckets, loose):
                if self._skip:
                    self._skip -= 1
                else:
                    yield row

    def _known_matches(self, buckets: Sequence[Bucket]) -> int | None:
        matches = 0
        for bucket in buckets:
            state = bucket.whole(self._selection.meter)
            inside = self._span.holds(bucket.first) and self._span.holds(bucket.last)
            if not (state and inside and all(map(self._window.admits, bucket.places))):
                return None
            matches += state.matched
        return matches

    def _merged(self, buckets: Sequence[Bucket], loose: list[Row]) -> Iterator[Row]:
        descending = self._window.descending

        def opens_at(bucket: Bucket) -> str:
            return bucket.places[descending]

        def started(bucket: Bucket) -> tuple[Row | None, Iterator[Row]]:
            rest = self._matching(self._snapshots[bucket.series], bucket, len(buckets))
            return next(rest, None), rest

        def push(row: Row | None, rest: Iterator[Row]) -> None:
            if row:
                heapq.heappush(opened, _Next(row, rest, descending))

        closed, opened, at_once = sorted(buckets, key=opens_at, reverse=not descending), list[_Next](), 1
        rest = iter(sorted(loose, key=lambda row: row.place, reverse=descending))
        push(next(rest, None), rest)
        while closed or opened:
            due = opened[0].row.place if opened else None
            if closed and (
                due is None or (opens_at(closed[-1]) >= due if descending else opens_at(closed[-1]) <= due)
            ):
                some, closed = closed[-at_once:], closed[:-at_once]
                self._open(each.series for each in some)
                for first in self._selection.store.each(started, some):
                    push(*first)
                at_once = min(2 * at_once, _MAX_OPENED_AT_ONCE)
            else:
                taken = heapq.heappop(opened)
                yield taken.row
                push(next(taken.rest, None), taken.rest)

    def _matching(self, snapshot: Snapshot, bucket: Bucket, among: int) -> Iterator[Row]:
        if bucket.events <= _WORTH_PRUNING or self._selection.meter.is_plain or not bucket.fine.length:
            return self._rows_in(
                snapshot, bucket.span, min(bucket.events, (self._window.take + self._skip) // among + 1)
            )
        finer = (
            row for each in self._finer(snapshot, bucket) for row in self._matching(snapshot, each, among)
        )
        thin = self._rows_in(snapshot, bucket.thin)
        return chain(thin, finer) if self._window.descending else chain(finer, thin)

    def _finer(self, snapshot: Snapshot, bucket: Bucket) -> Iterable[Bucket]:
        if not (bucket.grain.finer and (span := bucket.fine.within(self._span)).length):
            return ()
        return filter(self._may_match, snapshot.buckets(bucket.grain.finer, span, self._window.descending))

    def _rows_in(self, snapshot: Snapshot, span: Span, expect: int | None = None) -> Iterator[Row]:
        """Of the pages alone, and from the cursor on."""
        span, window = span.within(self._span), self._window
        low, high = stamp(span.start), stamp(span.end)
        if window.after:
            cursor = place_of(*window.after)
            low, high = (low, min(high, cursor)) if window.descending else (max(low, cursor + "\0"), high)
        return filter(self._matches, snapshot.paged_rows(low, high, window.descending, expect))

    def _matches(self, row: Row) -> bool:
        return bool(
            row.content and self._window.admits(row.place) and self._selection.meter.matches(row.content)
        )

    def _may_match(self, bucket: Bucket) -> bool:
        state = bucket.whole(self._selection.meter)
        inside = bucket.first < self._span.end and bucket.last >= self._span.start
        return inside and any(map(self._window.admits, bucket.places)) and (not state or state.matched > 0)


def _start(bucket: Bucket) -> int:
    return bucket.span.start
