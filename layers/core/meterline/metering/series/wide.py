"""Folding one series' rows when it is read, for measures that no bucket holds.

The fold of each crowded bucket is saved, and so is that of each run of neighbours, up to the bucket that is
still growing. A later read folds only what has changed. One that runs out of time has saved its place.

The tail is always added by itself. A page that has taken in its rows meanwhile is read without them, and a
bucket that is newer than the snapshot is neither taken from a saved fold nor saved.
"""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from meterline.base.errors import Unavailable
from meterline.base.values.calendar import Span
from meterline.base.values.instants import LATEST, stamp
from meterline.metering.meters.groups import Groups, Measure
from meterline.metering.series import Grain, Row
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.kept_folds import Slot
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket

CROWDED = 250
"""Fewer events than this are folded anew by each read."""

STRETCH = 8
"""Up to so many times that are folded in one go, and saved as one."""

_MAX_TICKS_TEXT = 10_000_000
"""More than this takes ticks that are large enough to have folds of their own."""


class StillFolding(Unavailable):
    def __init__(self) -> None:
        super().__init__("Past events are being read for the first time; ask again, and it will go on")


class WideFold:
    def __init__(self, snapshot: Snapshot, measure: Measure, span: Span) -> None:
        """`span` takes in all that will be asked for."""
        self._snapshot, self._store, self._measure, self._span = snapshot, snapshot.store, measure, span
        self._now, deadline = self._store.clock.now(), self._store.deadline
        self._stop_at = LATEST if deadline is None else self._now + (deadline - self._now) * 2 // 3
        self._in_tail = {row.place for row in snapshot.tail.rows}
        self._last_read: dict[Grain, tuple[Span, list[Bucket]]] = {}
        self._last_rows: tuple[Bucket, list[Row]] | None = None

    @property
    def months(self) -> list[Bucket]:
        return self._buckets(Grain.MONTH, self._span)

    def of(self, span: Span) -> Groups:
        groups = self.paged(span)
        groups.take(self._folded(self._snapshot.unbucketed(span)))
        return groups

    def paged(self, span: Span) -> Groups:
        """Without the tail."""
        return self._among(self.months, span, save=True)

    def ticks(self, edges: Sequence[int]) -> list[Iterator[tuple[int, Groups]]]:
        """The pages' parts and the tail's, each in the order of their ticks."""
        rows = self._snapshot.unbucketed(self._span)
        return [self.paged_ticks(edges), ticks_of_rows(rows, self._measure, edges)]

    def paged_ticks(self, edges: Sequence[int]) -> Iterator[tuple[int, Groups]]:
        """Without ticks that are known to be empty. One may come in parts."""
        if len(edges) == 2:
            yield 0, self.paged(self._span)
            return
        for month in self.months:
            yield from self._ticks_of_month(month, edges)

    def _ticks_of_month(self, month: Bucket, edges: Sequence[int]) -> Iterator[tuple[int, Groups]]:
        """A month's ticks are saved together, as each may be too small to be saved by itself."""
        span = month.span.within(self._span)
        first = bisect_right(edges, span.start) - 1
        own = [span.start, *edges[first + 1 : bisect_left(edges, span.end)], span.end]
        saves = len(own) > 2 and month.events >= CROWDED and not self._is_newer(month)
        slot = self._slot(f"ticks {own}")
        found = slot.load(self._store, [month]) if saves else None
        loaded, texts = json.loads(found[1]) if found else (span.start, list[tuple[int, str]]())
        for tick, text in texts:
            yield first + tick, Groups.from_text(self._measure, text)
        done, size, newer_before = loaded, sum(len(text) for _, text in texts), self._snapshot.newer_items

        def save() -> None:
            if saves and done > loaded and self._snapshot.newer_items == newer_before:
                slot.save(self._store, [month], json.dumps([done, texts]))

        try:
            while done < span.end and (instant := self._next_event([month], done)) < span.end:
                if saves and done > loaded and self._store.clock.now() > self._stop_at:
                    raise StillFolding
                tick = bisect_right(own, instant) - 1
                groups, done = self._among([month], Span(own[tick], own[tick + 1]), save=True), own[tick + 1]
                if saves:
                    texts.append((tick, groups.text()))
                    saves = (size := size + len(texts[-1][1])) <= _MAX_TICKS_TEXT
                yield first + tick, groups
        except StillFolding:
            save()
            raise
        done = span.end
        save()

    def _next_event(self, buckets: Sequence[Bucket], instant: int) -> int:
        """Or some instant before it, from this one on."""
        for bucket in (each for each in buckets if each.last >= instant):
            if bucket.first >= instant:
                return bucket.first
            if bucket.events < CROWDED:
                later = (row.timestamp for row in self._rows_of(bucket) if row.timestamp >= instant)
                found = next(later, LATEST)
            else:
                found = instant if bucket.thin.length else self._next_event(self._finer(bucket), instant)
            if found < LATEST:
                return found
        return LATEST

    def _among(self, buckets: Sequence[Bucket], span: Span, save: bool) -> Groups:
        def is_at_rest(bucket: Bucket) -> bool:
            inside = span.holds(bucket.first) and span.holds(bucket.last)
            growing = bucket.last >= self._snapshot.head.last or bucket.span.holds(self._now)
            return inside and not growing and not self._is_newer(bucket)

        groups = Groups(self._measure)
        overlapping = (each for each in buckets if each.first < span.end and each.last >= span.start)
        runs = [(at_rest, list(some)) for at_rest, some in groupby(overlapping, key=is_at_rest)]
        # What may change is read first, before a large fold has taken its time to open.
        for bucket in (each for at_rest, some in runs if not at_rest for each in some):
            groups.take(self._from_below(bucket, span, save=True))
        for run in (some for at_rest, some in runs if at_rest):
            groups.take(self._of_run(run, span, save))
        return groups

    def _of_run(self, run: Sequence[Bucket], span: Span, save: bool) -> Groups:
        if len(run) == 1 or _events(run) < CROWDED:
            return self._of_stretch(run, span)
        slot = self._slot(f"from {run[0].key.sk}")
        loaded, groups = self._loaded(slot, run) or (0, Groups(self._measure))
        done = loaded
        try:
            for stretch in _stretches(run[loaded:]):
                if done > loaded and self._store.clock.now() > self._stop_at:
                    raise StillFolding
                groups.take(self._of_stretch(stretch, span))
                done += len(stretch)
        except StillFolding:
            if done > loaded:
                self._save(slot, run[:done], groups)
            raise
        if save and _events(run[loaded:]) >= CROWDED:
            self._save(slot, run, groups)
        return groups

    def _of_stretch(self, buckets: Sequence[Bucket], span: Span) -> Groups:
        """Some small buckets, or one that is crowded."""
        bucket = buckets[0]
        if bucket.events < CROWDED:
            return self._folded(self._all_rows(buckets))
        if bucket.events < STRETCH * CROWDED or not bucket.fine.length:
            return self._of_rows(bucket, bucket.span.within(span))
        if found := self._loaded(slot := self._slot(bucket.key.sk), [bucket]):
            return found[1]
        groups = self._from_below(bucket, span, save=False)
        if len(self._finer(bucket)) > 1:
            self._save(slot, [bucket], groups)
        return groups

    def _from_below(self, bucket: Bucket, span: Span, save: bool) -> Groups:
        if bucket.events < CROWDED:
            return self._folded(row for row in self._rows_of(bucket) if span.holds(row.timestamp))
        groups = self._among(self._finer(bucket), span, save)
        if (thin := bucket.thin.within(span)).length:
            groups.take(self._of_rows(bucket, thin))
        return groups

    def _of_rows(self, bucket: Bucket, span: Span) -> Groups:
        """Part or all of a crowded bucket. What is saved says where to go on, if it is not the whole."""
        is_whole = span.holds(bucket.first) and span.holds(bucket.last)
        slot = self._slot(f"rows of {bucket.key.sk}" + ("" if is_whole else f" {span.start} {span.end}"))
        groups, low, high = Groups(self._measure), stamp(span.start), stamp(span.end)
        if found := None if self._is_newer(bucket) else slot.load(self._store, [bucket]):
            place, _, text = found[1].partition("\n")
            low, groups = json.loads(place), Groups.from_text(self._measure, text)
        if low is None:
            return groups
        newer_before, resume_at = self._snapshot.newer_items, None
        for number, row in enumerate(self._between(low, high, bucket.events), 1):
            if number % CROWDED == 0 and self._store.clock.now() > self._stop_at:
                resume_at = row.place
                break
            assert row.content
            groups.add(row.content)
        if self._snapshot.newer_items == newer_before and not self._is_newer(bucket):
            if is_whole and not resume_at and groups.events != bucket.events:
                raise Torn
            if resume_at or groups.events >= CROWDED:
                slot.save(self._store, [bucket], f"{json.dumps(resume_at)}\n{groups.text()}")
        if resume_at:
            raise StillFolding
        return groups

    def _slot(self, name: str) -> Slot:
        return Slot(self._snapshot.series, self._measure.id, name)

    def _loaded(self, slot: Slot, buckets: Sequence[Bucket]) -> tuple[int, Groups] | None:
        found = slot.load(self._store, buckets)
        return found and (found[0], Groups.from_text(self._measure, found[1]))

    def _save(self, slot: Slot, buckets: Sequence[Bucket], groups: Groups) -> None:
        """Had a later commit only replaced a row, these versions would be gone, and the fold never used."""
        if groups.events == _events(buckets):
            slot.save(self._store, buckets, groups.text())
        elif not self._snapshot.newer_items:
            raise Torn

    def _is_newer(self, bucket: Bucket) -> bool:
        return bucket.commit > self._snapshot.head.commit

    def _finer(self, bucket: Bucket) -> list[Bucket]:
        grain, span = bucket.grain.finer, bucket.fine.within(self._span)
        return self._buckets(grain, span) if grain and span.length else []

    def _buckets(self, grain: Grain, span: Span) -> list[Bucket]:
        """Ticks come in order, so the last ones of each grain are all that is needed again."""
        if grain not in self._last_read or self._last_read[grain][0] != span:
            found = self._snapshot.buckets(grain, span) if span.length and self._snapshot.head.events else ()
            self._last_read[grain] = span, list(found)
        return self._last_read[grain][1]

    def _rows_of(self, bucket: Bucket) -> list[Row]:
        if not self._last_rows or self._last_rows[0] is not bucket:
            self._last_rows = bucket, self._all_rows([bucket])
        return self._last_rows[1]

    def _all_rows(self, buckets: Sequence[Bucket]) -> list[Row]:
        span = (whole := Span(buckets[0].first, buckets[-1].last + 1)).within(self._span)
        rows = list(self._between(stamp(span.start), stamp(span.end), _events(buckets)))
        if span == whole and len(rows) != _events(buckets) and not self._snapshot.newer_items:
            raise Torn
        return rows

    def _between(self, low: str, high: str, expect: int) -> Iterator[Row]:
        rows = self._snapshot.paged_rows(low, high, expect=expect)
        return (row for row in rows if row.content and row.place not in self._in_tail)

    def _folded(self, rows: Iterable[Row]) -> Groups:
        groups = Groups(self._measure)
        for row in rows:
            assert row.content
            groups.add(row.content)
        return groups


def ticks_of_rows(
    rows: Iterable[Row], measure: Measure, edges: Sequence[int]
) -> Iterator[tuple[int, Groups]]:
    inside = (row for row in rows if edges[0] <= row.timestamp < edges[-1])
    for tick, some in groupby(inside, key=lambda row: bisect_right(edges, row.timestamp) - 1):
        groups = Groups(measure)
        for row in some:
            assert row.content
            groups.add(row.content)
        yield tick, groups


def whole_ticks(parts: Iterable[tuple[int, Groups]], measure: Measure, count: int) -> Iterator[Groups]:
    """From parts in the order of their ticks."""
    tick, groups = 0, Groups(measure)
    for number, part in parts:
        while tick < number:
            yield groups
            tick, groups = tick + 1, Groups(measure)
        groups.take(part)
    yield groups
    yield from (Groups(measure) for _ in range(tick + 1, count))


def _events(buckets: Iterable[Bucket]) -> int:
    return sum(each.events for each in buckets)


def _stretches(run: Sequence[Bucket]) -> Iterator[list[Bucket]]:
    small: list[Bucket] = []
    for bucket in run:
        if small and (bucket.events >= CROWDED or _events(small) >= STRETCH * CROWDED):
            yield small
            small = []
        if bucket.events >= CROWDED:
            yield [bucket]
        else:
            small.append(bucket)
    if small:
        yield small
