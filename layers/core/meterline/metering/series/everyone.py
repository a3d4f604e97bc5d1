"""Reading all customers of an event type.

Buckets come from the index, which may lag. Tails are not in it, as that would double their cost; the month
buckets say which to fetch. A series that has just had a commit is read by itself, past the index.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from meterline.base.storage import Item, Query, Store, Table
from meterline.base.storage.store import INDEX_LAG
from meterline.base.values.calendar import Span, joined
from meterline.metering.series import SHARDS, Grain, Series, index_partition
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.long_reads import despite_moves
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Bucket
from meterline.metering.series.totals import Fold, Left, Part
from meterline.metering.series.whole_reads import check_whole, read_snapshots


def indexed(
    store: Store, workspace: str, event_type: str, grain: Grain, span: Span, descending: bool = False
) -> Iterator[Item]:
    """In the order of their times."""
    partitions = (index_partition(workspace, event_type, shard) for shard in range(SHARDS))
    shards = (
        store.items(Query(Table.USAGE, each, grain.between(span), descending, True), 250)
        for each in partitions
    )
    merged = heapq.merge(*shards, key=lambda item: item["sk"], reverse=descending)
    return (item for item in merged if item["events"])


class Everyone:
    """Over one span. What it has read is kept, so a list and its total share that."""

    def __init__(self, store: Store, workspace: str, event_type: str, span: Span) -> None:
        self._store = store
        self._event_type = workspace, event_type
        self._span = span
        self._series: dict[str, Series] = {}

    def buckets(self, grain: Grain, span: Span, descending: bool = False) -> Iterator[Bucket]:
        for item in indexed(self._store, *self._event_type, grain, span, descending):
            if (series := self._series.get(item["pk"])) is None:
                series = self._series[item["pk"]] = Series.of(item)
            yield Bucket.of(series, item)

    @cached_property
    def months(self) -> list[Bucket]:
        return list(self.buckets(Grain.MONTH, self._span)) if self._span.length else []

    @cached_property
    def tails(self) -> dict[Series, Tail]:
        keys = {each.series.tail_key: each.series for each in self.months if each.commit}
        found = self._store.get_many(keys) if keys else {}
        return {keys[key]: Tail.of(keys[key], item) for key, item in found.items()}

    @cached_property
    def fresh(self) -> set[Series]:
        """The series for which the index cannot be relied on."""
        since = self._store.clock.now() - INDEX_LAG
        recent = {series for series, tail in self.tails.items() if tail.commit > since}
        # Whatever the clocks say: a tail names first the month that its commit has changed.
        return recent | {
            month.series
            for month in self.months
            if (tail := self.tails.get(month.series))
            and tail.months[:1] == (month.span.start,)
            and month.commit < tail.commit
        }

    def parts(self, fold: Fold) -> Iterator[Part]:
        """Goes by the index while many customers are left, and then series by series."""
        parts: dict[Series, list[Part]] = defaultdict(list)
        lefts: dict[Series, Left] = {}
        alone, found = set(self.fresh), iter(self.months)
        for grain in (Grain.MONTH, Grain.DAY, Grain.HOUR):
            unbuilt = 0
            for bucket in found:
                series = bucket.series
                if (tail := self.tails.get(series)) and bucket.commit > tail.commit:
                    alone.add(series)
                if part := fold.settled(series.customer, bucket):
                    parts[series].append(part)
                else:
                    left = lefts.setdefault(series, Left(grain.finer))
                    unbuilt = fold.look_closer(bucket, left, unbuilt)
            wanted = {
                series: left.buckets for series, left in lefts.items() if left.buckets and series not in alone
            }
            if len(wanted) <= SHARDS or grain is Grain.HOUR:
                break
            assert grain.finer
            found = self._below(grain, wanted)
            for series in wanted:
                lefts[series].grain, lefts[series].buckets = grain.finer.finer, []
        lefts = {
            series: left
            for series, left in lefts.items()
            if (left.buckets or left.rows) and series not in alone
        }

        def finished(snapshot: Snapshot) -> list[Part]:
            series = snapshot.series
            if series in lefts and snapshot.tail.commit == self.tails.get(series, snapshot.tail).commit:
                try:
                    check_whole([snapshot])
                    return [*parts[series], *fold.rest(snapshot, lefts[series])]
                except Torn:
                    pass
            return by_itself(series)

        def by_itself(series: Series) -> list[Part]:
            return despite_moves(self._store, [series], fold.span, lambda each: fold.joined(*each))

        for some in (
            *self._store.each(finished, read_snapshots(self._store, lefts)),
            *self._store.each(by_itself, list(alone)),
        ):
            yield from some
        for series in (parts.keys() | self.tails.keys()) - lefts.keys() - alone:
            yield from parts[series]
            if tail := self.tails.get(series):
                yield from fold.of_rows(series.customer, tail.rows_in(fold.span))

    def _below(self, grain: Grain, wanted: dict[Series, list[Span]]) -> Iterator[Bucket]:
        """Only the buckets whose parent was not counted whole."""
        assert grain.finer
        parents = {
            (series, grain.span_at(span.start).start): span
            for series, spans in wanted.items()
            for span in spans
        }
        for span in joined({span for spans in wanted.values() for span in spans}):
            for bucket in self.buckets(grain.finer, span):
                parent = parents.get((bucket.series, grain.span_at(bucket.span.start).start))
                if parent and bucket.span.start < parent.end and parent.start < bucket.span.end:
                    yield bucket
