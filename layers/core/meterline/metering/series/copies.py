"""The rows of part of a series, held in memory with each event once. `long_reads` makes these."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from heapq import merge
from itertools import chain
from typing import NamedTuple

from meterline.base.storage import Item, Store
from meterline.base.values.calendar import Span
from meterline.base.values.instants import stamp
from meterline.metering.series import Grain, Row, Series
from meterline.metering.series.pages import Page
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Bucket, Head


class PagePart(NamedTuple):
    """A page, still packed, and the places of the first and last rows that are taken from it."""

    first: str
    last: str
    item: Item


class Copy(Snapshot):
    """Reads as a series without buckets, whose rows all have to be folded one by one."""

    minds_moves = False

    def __init__(
        self,
        store: Store,
        series: Series,
        parts: list[PagePart],
        counts: Callable[[Row], bool],
        loose: list[Row],
    ) -> None:
        """Of the parts' rows, it has those that `counts` picks. `loose` are its others."""
        super().__init__(store, series, Head(), Tail(series))
        self.newer_items = 1  # which keeps a fold of it from being saved
        self._parts, self._counts = parts, counts
        self._loose = sorted(loose, key=_place)

    def buckets(self, grain: Grain, span: Span, descending: bool = False) -> Iterator[Bucket]:
        return iter(())

    def unbucketed(self, span: Span) -> Iterator[Row]:
        return self.rows(span)

    def rows(self, span: Span, descending: bool = False, expect: int | None = None) -> Iterator[Row]:
        low, high = stamp(span.start), stamp(span.end)
        start, end = (bisect_left(self._parts, each, key=lambda part: part.last) for each in (low, high))
        parts, step = self._parts[start : end + 1], -1 if descending else 1
        paged = (row for part in parts[::step] for row in self._rows_of(part)[::step])
        rows = merge(paged, self._loose[::step], key=_place, reverse=descending) if self._loose else paged
        return (row for row in rows if low <= row.place < high)

    def stored_at(self, places: Iterable[str]) -> dict[str, Row]:
        places = set(places)
        numbers = {bisect_left(self._parts, each, key=lambda part: part.last) for each in places}
        paged = (row for number in numbers - {len(self._parts)} for row in self._rows_of(self._parts[number]))
        return {row.place: row for row in chain(paged, self._loose) if row.place in places}

    def _rows_of(self, part: PagePart) -> list[Row]:
        self.store.check_deadline()
        rows = Page(self.series, part.item).rows
        return [row for row in rows if part.first <= row.place <= part.last and self._counts(row)]


def _place(row: Row) -> str:
    return row.place
