"""Folding one series' rows when it is read, for measures that no bucket holds: breakdowns and unique counts.

A read first divides its span into parts, going down the grains, and then folds each part:

- An edge is rows of a bucket that the span cuts, or that may still change. They are read first.
- A run is neighbouring buckets that lie within the span and are at rest.

Whatever is crowded has its fold saved, for as long as its buckets keep their versions. So a later read folds
only what has changed, and one that runs out of time has saved its place. Nothing is saved of a bucket that
is newer than the snapshot, or taken from a saved fold for it. Three things are saved: a run (`_of_run`), one
very large bucket (`_of_stretch`), and the rows of a crowded one that has no finer buckets (`_of_rows`).
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from meterline.base.errors import Unavailable
from meterline.base.values.calendar import Span
from meterline.base.values.instants import LATEST, stamp
from meterline.metering.meters.groups import Groups, Measure
from meterline.metering.series import Row
from meterline.metering.series.bucket_rows import BucketRows, events_in
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.kept_folds import Slot
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket

CROWDED = 250
"""Fewer events than this are folded anew by each read."""

STRETCH = 8
"""Small buckets are folded together, as a stretch, until they hold about `STRETCH * CROWDED` events."""


class StillFolding(Unavailable):
    def __init__(self) -> None:
        super().__init__("Past events are being read for the first time; ask again, and it will go on")


def is_crowded(*buckets: Bucket) -> bool:
    return events_in(buckets) >= CROWDED


def folded(rows: Iterable[Row], measure: Measure) -> Groups:
    groups = Groups(measure)
    for row in rows:
        assert row.content
        groups.add(row.content)
    return groups


class _Parts(NamedTuple):
    edges: list[Bucket]
    runs: list[list[Bucket]]


class WideFold:
    def __init__(self, snapshot: Snapshot, measure: Measure, span: Span) -> None:
        """`span` takes in all that will be asked for."""
        self.snapshot, self.measure, self.span = snapshot, measure, span
        self.reader, self._store = BucketRows(snapshot, span), snapshot.store
        self._now, deadline = self._store.clock.now(), self._store.deadline
        self._stop_at = LATEST if deadline is None else self._now + (deadline - self._now) * 2 // 3

    @property
    def has_to_stop(self) -> bool:
        """A third of the time is left for saving."""
        return self._store.clock.now() > self._stop_at

    def slot(self, name: str) -> Slot:
        return Slot(self.snapshot.series, self.measure.id, name)

    def of(self, span: Span) -> Groups:
        groups = self.paged(span)
        groups.take(folded(self.snapshot.unbucketed(span), self.measure))
        return groups

    def paged(self, span: Span) -> Groups:
        """Without the tail."""
        return self.among(self.reader.months, span)

    def among(self, buckets: Sequence[Bucket], span: Span, save_runs: bool = True) -> Groups:
        groups, parts = Groups(self.measure), _Parts([], [])
        self._divide(buckets, span, parts)
        for bucket in parts.edges:
            groups.take(self._of_edge(bucket, span))
        for run in parts.runs:
            groups.take(self._of_run(run, span, save_runs))
        return groups

    def _divide(self, buckets: Sequence[Bucket], span: Span, parts: _Parts) -> None:
        def is_at_rest(bucket: Bucket) -> bool:
            inside = span.holds(bucket.first) and span.holds(bucket.last)
            growing = bucket.last >= self.snapshot.head.last or bucket.span.holds(self._now)
            return inside and not growing and not self.reader.is_newer(bucket)

        overlapping = (each for each in buckets if each.first < span.end and each.last >= span.start)
        for at_rest, neighbours in groupby(overlapping, key=is_at_rest):
            if at_rest:
                parts.runs.append(list(neighbours))
                continue
            for bucket in neighbours:
                if is_crowded(bucket):
                    self._divide(self.reader.finer(bucket), span, parts)
                parts.edges.append(bucket)

    def _of_edge(self, bucket: Bucket, span: Span) -> Groups:
        """All the rows of a small bucket. Of a crowded one, those that no finer bucket holds."""
        if not is_crowded(bucket):
            return folded(
                (row for row in self.reader.rows_of(bucket) if span.holds(row.timestamp)), self.measure
            )
        thin = bucket.thin.within(span)
        return self._of_rows(bucket, thin) if thin.length else Groups(self.measure)

    def _of_run(self, run: Sequence[Bucket], span: Span, save: bool) -> Groups:
        """Goes on from the saved fold of its first buckets, a stretch at a time."""
        if len(run) == 1 or not is_crowded(*run):
            return self._of_stretch(run, span)
        slot = self.slot(f"from {run[0].key.sk}")
        loaded, groups = self._loaded(slot, run) or (0, Groups(self.measure))
        done = loaded
        try:
            for stretch in _stretches(run[loaded:]):
                if done > loaded and self.has_to_stop:
                    raise StillFolding
                groups.take(self._of_stretch(stretch, span))
                done += len(stretch)
        except StillFolding:
            if done > loaded:
                self._save(slot, run[:done], groups)
            raise
        if save and is_crowded(*run[loaded:]):
            self._save(slot, run, groups)
        return groups

    def _of_stretch(self, buckets: Sequence[Bucket], span: Span) -> Groups:
        """Some small buckets, or one that is crowded. A very large one is folded from the grain below."""
        bucket = buckets[0]
        if not is_crowded(bucket):
            return folded(self.reader.all_rows(buckets), self.measure)
        if bucket.events < STRETCH * CROWDED or not bucket.fine.length:
            return self._of_rows(bucket, bucket.span.within(span))
        if found := self._loaded(slot := self.slot(bucket.key.sk), [bucket]):
            return found[1]
        groups = self.among(finer := self.reader.finer(bucket), span, save_runs=False)
        groups.take(self._of_edge(bucket, span))
        if len(finer) > 1:
            self._save(slot, [bucket], groups)
        return groups

    def _of_rows(self, bucket: Bucket, span: Span) -> Groups:
        """Part or all of a crowded bucket. What is saved says where to go on, if it is not the whole."""
        is_whole = span.holds(bucket.first) and span.holds(bucket.last)
        slot = self.slot(f"rows of {bucket.key.sk}" + ("" if is_whole else f" {span.start} {span.end}"))
        groups, low, high = Groups(self.measure), stamp(span.start), stamp(span.end)
        if found := None if self.reader.is_newer(bucket) else slot.load(self._store, [bucket]):
            place, _, text = found[1].partition("\n")
            low, groups = json.loads(place), Groups.from_text(self.measure, text)
        if low is None:
            return groups
        newer_before, resume_at = self.snapshot.newer_items, None
        for number, row in enumerate(self.reader.between(low, high, bucket.events), 1):
            if number % CROWDED == 0 and self.has_to_stop:
                resume_at = row.place
                break
            assert row.content
            groups.add(row.content)
        if self.snapshot.newer_items == newer_before and not self.reader.is_newer(bucket):
            if is_whole and not resume_at and groups.events != bucket.events:
                raise Torn
            if resume_at or groups.events >= CROWDED:
                slot.save(self._store, [bucket], f"{json.dumps(resume_at)}\n{groups.text()}")
        if resume_at:
            raise StillFolding
        return groups

    def _loaded(self, slot: Slot, buckets: Sequence[Bucket]) -> tuple[int, Groups] | None:
        found = slot.load(self._store, buckets)
        return found and (found[0], Groups.from_text(self.measure, found[1]))

    def _save(self, slot: Slot, buckets: Sequence[Bucket], groups: Groups) -> None:
        """Only if the counts agree. A replacement meanwhile keeps them, but then the fold is never loaded."""
        if groups.events == events_in(buckets):
            slot.save(self._store, buckets, groups.text())
        elif not self.snapshot.newer_items:
            raise Torn


def _stretches(run: Sequence[Bucket]) -> Iterator[list[Bucket]]:
    small: list[Bucket] = []
    for bucket in run:
        if small and (is_crowded(bucket) or events_in(small) >= STRETCH * CROWDED):
            yield small
            small = []
        if is_crowded(bucket):
            yield [bucket]
        else:
            small.append(bucket)
    if small:
        yield small
