"""Reading a series without seeing half of a commit.

DynamoDB shows the items of a transaction one at a time. So each item carries the number of its commit, and
the head lists what else its commit wrote. A read takes the head and the tail first, and then meets:

- an item of that list that is older or missing. The commit is not all visible yet, so it starts again.
- a newer item that is marked as moving something. It starts again.
- any other newer item. That has only gained rows, among them all of the tail's that belong to it.

A read that is too long to fit between two moves goes on as `long_reads` says.
"""

import heapq
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from itertools import chain, groupby
from typing import TypeVar

from meterline.base.clock import MINUTE
from meterline.base.storage import Item, Key, Query, Store, Table
from meterline.base.storage.documents import retrying
from meterline.base.storage.store import MAX_PAGE_ITEMS, Changed
from meterline.base.values.calendar import Span
from meterline.base.values.ids import new_version
from meterline.base.values.instants import stamp
from meterline.metering.events import Content
from meterline.metering.series import Grain, Row, Series, is_newer
from meterline.metering.series.pages import Page
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Bucket, Head

T = TypeVar("T")

VERIFIED_FOR = 5 * MINUTE
"""An older commit is taken to be visible. Were it checked for ever, a damaged item would stop its series."""

KEEP_MOVING = "Events keep being replaced while they are read"

_ROWS_IN_PAGE = 12
_PAGES = "r#"


class Torn(Changed):
    def __init__(self) -> None:
        super().__init__("The customer's usage is being changed; send the request again")


class Moved(Torn):
    def __init__(self, series: Series | None = None) -> None:
        """With the series, if an item has shown which."""
        super().__init__()
        self.series = series


class Snapshot:
    minds_moves = True

    def __init__(self, store: Store, series: Series, head: Head, tail: Tail) -> None:
        self.store = store
        self.series = series
        self.head = head
        self.tail = tail
        self.newer_items = 0
        """How many it has met that a later commit wrote."""
        self.newest_commit = 0

    def as_stored(self) -> "Snapshot":
        return self

    def unbucketed(self, span: Span) -> Iterable[Row]:
        """The rows that no bucket counts, in the order of their places."""
        return self.tail.rows_in(span)

    def unsaved_changes(self) -> Sequence[tuple[Content | None, Content | None]]:
        """What a draft has put in the place of what, in order."""
        return ()

    def is_newer(self, commit: int) -> bool:
        return 0 < self.head.commit < commit

    @cached_property
    def _manifest(self) -> tuple[list[str], list[str]]:
        if self.head.commit + VERIFIED_FOR < self.store.clock.now():
            return [], []
        sort_keys, others = json.loads(self.head.manifest)
        return sort_keys, others

    @property
    def partners(self) -> list[Series]:
        """The other series that its last commit wrote to."""
        return [Series(self.series.workspace, self.series.event_type, name) for name in self._manifest[1]]

    def last_written(self) -> list[Key]:
        return [*map(self.series.key, self._manifest[0]), *(each.head_key for each in self.partners)]

    def invisible(self) -> list[Key]:
        """What its last commit wrote and does not show yet."""
        keys = self.last_written()
        found = self.store.get_many(keys) if keys else {}
        return [key for key in keys if found.get(key, {}).get("commit", 0) < self.head.commit]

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
        versions = [
            (each.span, new_version() if self.is_newer(each.commit) else str(each.version))
            for each in buckets
            if each.events or self.is_newer(each.commit)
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
            MAX_PAGE_ITEMS if expect is None else expect // (_ROWS_IN_PAGE if self.head.format > 1 else 1) + 2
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
        """The page that each place belongs to. Places that lie close together share a query."""
        waiting, found = sorted(places), dict[str, Page | None]()
        limit = 1 + min(len(waiting) // 8, 8)
        while waiting:
            before, useful = len(waiting), 0
            for number, page in enumerate(self._pages("", waiting[-1] + "\0", True, limit), 1):
                useful += page.key <= waiting[-1]
                while waiting and page.key <= waiting[-1]:
                    found[waiting.pop()] = page
                if number == limit or not waiting:
                    break
            else:
                found.update(dict.fromkeys(waiting))
                break
            limit = (
                min(4 * limit, len(waiting) + 1) if 2 * useful > limit and before - len(waiting) > 1 else 2
            )
        return found

    def _pages(self, low: str, high: str, descending: bool, expect: int) -> Iterator[Page]:
        """Those that may hold places from `low` up to `high`, which takes in the last one before `low`."""
        top = _PAGES + high.removesuffix("\0")
        if descending:
            above = None
            for item in self._items(_PAGES, top, True, expect):
                self._check_split(item, above, top)
                yield Page(self.series, item)
                if (above := item["sk"]) <= _PAGES + low:
                    return
            return
        first = next(self._items(_PAGES, _PAGES + low, True, 1), None)
        items = self._items(first["sk"] + "\0" if first else _PAGES + low, top, False, expect)
        below = None
        for item in chain([first] if first else [], items):
            if below:
                self._check_split(below, item["sk"], top)
            yield Page(self.series, below := item)
        if below:
            self._check_split(below, None, top)

    def _check_split(self, item: Item, following: str | None, top: str) -> None:
        """A page that has just split names the page that took its other rows."""
        if "next" in item and self.is_newer(item["commit"]) and following != _PAGES + item["next"] <= top:
            raise Torn

    def _items(self, low: str, high: str, descending: bool, expect: int = MAX_PAGE_ITEMS) -> Iterator[Item]:
        query, after = Query(Table.USAGE, self.series.pk, (low, high), descending), None
        while True:
            page = self.store.query(query, min(expect, MAX_PAGE_ITEMS), after)
            reached = page.resume["sk"] if page.resume else low if descending else high
            first, last = (reached, high) if descending else (low, reached)
            self._verify(page.items, first, last, but=after["sk"] if after else None)
            yield from page.items
            if (after := page.resume) is None:
                return
            low, high = (low, reached) if descending else (reached, high)
            expect *= 4

    def _verify(self, items: Sequence[Item], low: str, high: str, but: str | None) -> None:
        """`items` are all that there are between the two sort keys, but for the one read before."""
        commits = {item["sk"]: item.get("commit", 0) for item in items}
        expected = (name for name in self._manifest[0] if low <= name <= high and name != but)
        if any(commits.get(name, 0) < self.head.commit for name in expected):
            raise Torn
        for item in items:
            if self.is_newer(commits[item["sk"]]):
                self.newer_items += 1
                self.newest_commit = max(self.newest_commit, commits[item["sk"]])
                if "moves" in item and self.minds_moves:
                    raise Moved(self.series)


def _place(row: Row) -> str:
    return row.place


def _revision(row: Row) -> int:
    return row.revision


def read_snapshots(store: Store, series: Iterable[Series]) -> list[Snapshot]:
    """Unchecked: a head and a tail may be of different commits."""
    series = list(series)
    found = store.get_many(key for each in series for key in (each.head_key, each.tail_key)) if series else {}
    return [
        Snapshot(store, each, Head.of(found.get(each.head_key)), Tail.of(each, found.get(each.tail_key)))
        for each in series
    ]


def check_whole(snapshots: Sequence[Snapshot]) -> None:
    commits = {each.series: each.head.commit for each in snapshots}
    for each in snapshots:
        head, tail = each.head, each.tail
        if head.format > 1 or tail.version:
            recent = max(head.commit, tail.commit) + VERIFIED_FOR > each.store.clock.now()
            if head.commit != tail.commit and recent:
                raise Torn
        if len(snapshots) > 1 and any(0 <= commits.get(other, -1) < head.commit for other in each.partners):
            raise Torn


def snapshots_of(store: Store, series: Iterable[Series]) -> list[Snapshot]:
    check_whole(snapshots := read_snapshots(store, series))
    return snapshots


def has_moved(snapshots: Sequence[Snapshot]) -> bool:
    if not (snapshots := [each for each in snapshots if each.minds_moves]):
        return False
    heads = snapshots[0].store.get_many(each.series.head_key for each in snapshots)
    return any(heads.get(each.series.head_key, {}).get("moved", "") != each.head.moved for each in snapshots)


def until_whole(store: Store, read: Callable[[], T]) -> T:
    if store.afresh() is not store:  # it would read the same again, so its owner has to start afresh
        return read()
    return retrying(store, lambda _: read(), KEEP_MOVING)


def read_once(store: Store, series: Sequence[Series], read: Callable[[list[Snapshot]], T]) -> T:
    """Torn if an event moved meanwhile, as it may have been seen twice or not at all."""
    snapshots = snapshots_of(store, series)
    if sum(1 for each in snapshots if each.head.version) > 1 and has_moved(snapshots):
        raise Moved
    result = read(snapshots)
    # A read that has met nothing newer is of its snapshots alone. Format 1 cannot tell.
    unsure = any(each.newer_items or (each.head.version and each.head.format == 1) for each in snapshots)
    if unsure and has_moved(snapshots):
        raise Moved
    return result


def consistently(store: Store, series: Sequence[Series], read: Callable[[list[Snapshot]], T]) -> T:
    """For a read that is always short."""
    return until_whole(store, lambda: read_once(store, series, read))
