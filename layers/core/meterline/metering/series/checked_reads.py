"""Reading the items of one series without seeing half of a commit.

DynamoDB shows the items of a transaction one at a time. So each item carries the number of its commit, and
the head lists what else its commit wrote. A read takes the head first. Then it may meet these:

| Item | Means | The read |
|---|---|---|
| Listed by the head, but older or missing | The head's commit does not all show yet | Starts again |
| Newer than the head, and marked `moves` | An event may be seen twice, or not at all | Starts again |
| Newer, and split from a page that is not met | The other half does not show yet | Starts again |
| Any other newer one | It has only gained rows, among them the tail's that belong to it | Goes on |
| Any other | It is as the head's commit left it | Goes on |

A commit's number is its time. The list is checked for `VERIFIED_FOR`, and moves only if `minds_moves`.
"""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property

from meterline.base.clock import MINUTE
from meterline.base.storage import Item, Key, Query, Store, Table
from meterline.base.storage.store import MAX_PAGE_ITEMS, Changed
from meterline.metering.series import Series
from meterline.metering.series.pages import Page
from meterline.metering.series.tallies import Head

VERIFIED_FOR = 5 * MINUTE
"""An older commit is taken to be visible. Were it checked for ever, a damaged item would stop its series."""

_PAGES = "r#"


class Torn(Changed):
    def __init__(self) -> None:
        super().__init__("The customer's usage is being changed; send the request again")


class Moved(Torn):
    def __init__(self, series: Series | None = None) -> None:
        """With the series, if an item has shown which."""
        super().__init__()
        self.series = series


class CheckedReader:
    minds_moves = True

    def __init__(self, store: Store, series: Series, head: Head) -> None:
        self.store = store
        self.series = series
        self.head = head
        self.newer_items = 0
        """How many it has met that a later commit wrote."""
        self.newest_commit = 0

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

    def _pages(self, low: str, high: str, descending: bool, expect: int) -> Iterator[Page]:
        """Those that may hold places from `low` up to `high`, which takes in the last one before `low`."""
        walk = self._pages_down if descending else self._pages_up
        return (
            Page(self.series, each) for each in walk(_PAGES + low, _PAGES + high.removesuffix("\0"), expect)
        )

    def _pages_down(self, bottom: str, top: str, expect: int) -> Iterator[Item]:
        above = None
        for item in self._items(_PAGES, top, True, expect):
            self._check_split(item, above, top)
            yield item
            if (above := item["sk"]) <= bottom:
                return

    def _pages_up(self, bottom: str, top: str, expect: int) -> Iterator[Item]:
        if below := next(self._items(_PAGES, bottom, True, 1), None):
            yield below
        for item in self._items(below["sk"] + "\0" if below else bottom, top, False, expect):
            if below:
                self._check_split(below, item["sk"], top)
            yield (below := item)
        if below:
            self._check_split(below, None, top)

    def _check_split(self, item: Item, following: str | None, top: str) -> None:
        """A page that has just split names the page that took its other rows."""
        if "next" in item and self.is_newer(item["commit"]):
            other_half = _PAGES + item["next"]
            if other_half <= top and following != other_half:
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
