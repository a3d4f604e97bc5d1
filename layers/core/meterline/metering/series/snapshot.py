"""One series' buckets and rows. Later additions may show, so never add the tail to a newer bucket."""

import heapq
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import groupby
from operator import attrgetter

from meterline.base.storage import Store
from meterline.base.storage.store import MAX_PAGE_ITEMS
from meterline.base.values.calendar import Span
from meterline.base.values.ids import new_version
from meterline.base.values.instants import stamp
from meterline.metering.events import Content
from meterline.metering.series import Grain, Row, Series, is_newer
from meterline.metering.series.checked_reads import CheckedReader
from meterline.metering.series.pages import Page
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Bucket, Head

_ROWS_IN_PAGE = 12

_place, _revision = attrgetter("place"), attrgetter("revision")


class Snapshot(CheckedReader):
    def __init__(self, store: Store, series: Series, head: Head, tail: Tail) -> None:
        super().__init__(store, series, head)
        self.tail = tail

    def as_stored(self) -> "Snapshot":
        return self

    def unbucketed(self, span: Span) -> Iterable[Row]:
        """The rows that no bucket counts, in the order of their places."""
        return self.tail.rows_in(span)

    def unsaved_changes(self) -> Sequence[tuple[Content | None, Content | None]]:
        """What a draft has put in the place of what, in order."""
        return ()

    def buckets(self, grain: Grain, span: Span, descending: bool = False) -> Iterator[Bucket]:
        """Without those that have been emptied."""
        found = self._items(*grain.between(span), descending)
        return (Bucket.of(self.series, item) for item in found if item["events"])

    def month_versions(self, span: Span) -> list[tuple[Span, str]]:
        """Whatever changes the events of a month changes one of its versions."""
        tolerant = copy(self)  # a newer month matches no version, whatever its commit has moved
        tolerant.minds_moves = False
        buckets = (
            Bucket.of(self.series, each) for each in tolerant._items(*Grain.MONTH.between(span), False)
        )
        shown = self.head.commit  # 0 while a series' first commit shows in a month, but not yet in its head
        versions = [
            (each.span, new_version() if each.commit > shown else str(each.version))
            for each in buckets
            if each.events or each.commit > shown
        ]
        return versions + [(Grain.MONTH.span_at(row.timestamp), row.place) for row in self.tail.rows_in(span)]

    def rows(self, span: Span, descending: bool = False, expect: int | None = None) -> Iterator[Row]:
        """Those of the pages and of the tail, without tombstones. `expect` is a guess at their number."""
        rows = self.paged_rows(stamp(span.start), stamp(span.end), descending, expect)
        if in_tail := self.tail.rows_in(span):
            both = heapq.merge(rows, in_tail[:: -1 if descending else 1], key=_place, reverse=descending)
            rows = (max(some, key=_revision) for _, some in groupby(both, key=_place))
        return (row for row in rows if row.content)

    def paged_rows(
        self, low: str, high: str, descending: bool = False, expect: int | None = None
    ) -> Iterator[Row]:
        """From the place `low` up to but not at `high`, with tombstones."""
        pages = (
            MAX_PAGE_ITEMS
            if expect is None
            else expect // (_ROWS_IN_PAGE if self.head.layout.packs_rows else 1) + 2
        )
        # A page may have split since the one before was read, so only what lies beyond that is taken.
        for page in self._pages(low, high, descending, pages) if low < high else ():
            rows = [row for row in page.rows if low <= row.place < high]
            if rows and descending:
                high = rows[0].place
                yield from reversed(rows)
            elif rows:
                low = rows[-1].place + "\0"
                yield from rows

    def stored_at(self, places: Iterable[str]) -> dict[str, Row]:
        """With tombstones."""
        places = set(places)
        found = {row.place: row for row in self.tail.rows if row.place in places}
        for place, page in self.pages_at(places).items():
            if page and (row := page.by_place.get(place)) and is_newer(row, found.get(place)):
                found[place] = row
        return found

    def pages_at(self, places: Iterable[str]) -> dict[str, Page | None]:
        """The page that each place belongs to. Each query goes down from the highest place that is left."""
        waiting, found = sorted(places), dict[str, Page | None]()
        limit = 1 + min(len(waiting) // 8, 8)
        while waiting:
            pages, before, useful = self._pages("", waiting[-1] + "\0", True, limit), len(waiting), 0
            for _ in range(limit):
                page = next(pages, None)
                first = bisect_left(waiting, page.key) if page else 0
                useful += first < len(waiting)
                found |= dict.fromkeys(waiting[first:], page)
                del waiting[first:]
                if not waiting:
                    break
            # Places that lie close together share a longer query.
            lie_close = 2 * useful > limit and before - len(waiting) > 1
            limit = min(4 * limit, len(waiting) + 1) if lie_close else 2
        return found
