"""The buckets of one snapshot within a span, and the rows under them, without the tail.

A page that has taken in the tail's rows meanwhile is read without them, as the tail is added by itself.
"""

from collections.abc import Iterable, Iterator, Sequence

from meterline.base.values.calendar import Span
from meterline.base.values.instants import stamp
from meterline.metering.series import Grain, Row
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket


def events_in(buckets: Iterable[Bucket]) -> int:
    return sum(each.events for each in buckets)


class BucketRows:
    """Ticks are read in order, so it keeps only the last buckets of each grain, and the last rows."""

    def __init__(self, snapshot: Snapshot, span: Span) -> None:
        self._snapshot, self._span = snapshot, span
        self._in_tail = {row.place for row in snapshot.tail.rows}
        self._last_buckets: dict[Grain, tuple[Span, list[Bucket]]] = {}
        self._last_rows: tuple[Bucket, list[Row]] | None = None

    @property
    def months(self) -> list[Bucket]:
        return self._buckets(Grain.MONTH, self._span)

    def finer(self, bucket: Bucket) -> list[Bucket]:
        grain, span = bucket.grain.finer, bucket.fine.within(self._span)
        return self._buckets(grain, span) if grain and span.length else []

    def is_newer(self, bucket: Bucket) -> bool:
        return bucket.commit > self._snapshot.head.commit

    def rows_of(self, bucket: Bucket) -> list[Row]:
        if not self._last_rows or self._last_rows[0] is not bucket:
            self._last_rows = bucket, self.all_rows([bucket])
        return self._last_rows[1]

    def all_rows(self, neighbours: Sequence[Bucket]) -> list[Row]:
        """Checked against the buckets' counts, so that a lost page cannot make a total smaller."""
        span = (whole := Span(neighbours[0].first, neighbours[-1].last + 1)).within(self._span)
        rows = list(self.between(stamp(span.start), stamp(span.end), events_in(neighbours)))
        if span == whole and len(rows) != events_in(neighbours) and not self._snapshot.newer_items:
            raise Torn
        return rows

    def between(self, low: str, high: str, expect: int) -> Iterator[Row]:
        rows = self._snapshot.paged_rows(low, high, expect=expect)
        return (row for row in rows if row.content and row.place not in self._in_tail)

    def _buckets(self, grain: Grain, span: Span) -> list[Bucket]:
        if grain not in self._last_buckets or self._last_buckets[grain][0] != span:
            found = self._snapshot.buckets(grain, span) if span.length and self._snapshot.head.events else ()
            self._last_buckets[grain] = span, list(found)
        return self._last_buckets[grain][1]
