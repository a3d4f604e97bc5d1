"""Wide states for each tick of a range. Tick `n` runs from `edges[n]` to `edges[n + 1]`."""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

from meterline.base.values.calendar import Span
from meterline.base.values.instants import LATEST
from meterline.metering.meters.groups import Groups, Measure
from meterline.metering.series import Row
from meterline.metering.series.bucket_rows import BucketRows
from meterline.metering.series.tallies import Bucket
from meterline.metering.series.wide import StillFolding, WideFold, folded, is_crowded

_MAX_TICKS_TEXT = 10_000_000
"""More than this takes ticks that are large enough to have folds of their own."""

Ticks = Iterator[tuple[int, Groups]]
"""In their order, without those that are known to be empty. One may come in parts."""


def ticks_of(fold: WideFold, edges: Sequence[int]) -> list[Ticks]:
    """The pages' and the tail's."""
    return [paged_ticks(fold, edges), ticks_of_rows(fold.snapshot.unbucketed(fold.span), fold.measure, edges)]


def paged_ticks(fold: WideFold, edges: Sequence[int]) -> Ticks:
    if len(edges) == 2:
        yield 0, fold.paged(fold.span)
        return
    for month in fold.reader.months:
        span = month.span.within(fold.span)
        first = bisect_right(edges, span.start) - 1
        own = [span.start, *edges[first + 1 : bisect_left(edges, span.end)], span.end]
        yield from ((first + tick, groups) for tick, groups in _ticks_of_month(fold, month, own))


def _ticks_of_month(fold: WideFold, month: Bucket, edges: list[int]) -> Ticks:
    """They are saved together, with how far they go, as each may be too small to be saved by itself."""
    snapshot, slot, end = fold.snapshot, fold.slot(f"ticks {edges}"), edges[-1]
    saves = len(edges) > 2 and is_crowded(month) and not fold.reader.is_newer(month)
    found = slot.load(snapshot.store, [month]) if saves else None
    loaded, texts = json.loads(found[1]) if found else (edges[0], list[tuple[int, str]]())
    for tick, text in texts:
        yield tick, Groups.from_text(fold.measure, text)
    done, size, newer_before = loaded, sum(len(text) for _, text in texts), snapshot.newer_items

    def save(until: int) -> None:
        if saves and until > loaded and snapshot.newer_items == newer_before:
            slot.save(snapshot.store, [month], json.dumps([until, texts]))

    try:
        while done < end and (instant := _next_event(fold.reader, [month], done)) < end:
            if saves and done > loaded and fold.has_to_stop:
                raise StillFolding
            tick = bisect_right(edges, instant) - 1
            groups, done = fold.among([month], Span(edges[tick], edges[tick + 1])), edges[tick + 1]
            if saves:
                texts.append((tick, groups.text()))
                size += len(texts[-1][1])
                saves = size <= _MAX_TICKS_TEXT
            yield tick, groups
    except StillFolding:
        save(done)
        raise
    save(end)


def _next_event(reader: BucketRows, buckets: Sequence[Bucket], instant: int) -> int:
    """Or some instant before it, from this one on."""
    for bucket in (each for each in buckets if each.last >= instant):
        if bucket.first >= instant:
            return bucket.first
        if not is_crowded(bucket):
            found = next(
                (row.timestamp for row in reader.rows_of(bucket) if row.timestamp >= instant), LATEST
            )
        else:
            found = instant if bucket.thin.length else _next_event(reader, reader.finer(bucket), instant)
        if found < LATEST:
            return found
    return LATEST


def ticks_of_rows(rows: Iterable[Row], measure: Measure, edges: Sequence[int]) -> Ticks:
    inside = (row for row in rows if edges[0] <= row.timestamp < edges[-1])
    for tick, some in groupby(inside, key=lambda row: bisect_right(edges, row.timestamp) - 1):
        yield tick, folded(some, measure)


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
