"""Reading a series that may be damaged."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress

from meterline.audit import UNREADABLE
from meterline.base.clock import SECOND
from meterline.base.storage import Item, Store
from meterline.metering.series import Row, Series
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.pages import Page
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Head
from meterline.metering.series.whole_reads import snapshots_of

_TRIES = 5


def _are_sound(read: Callable[[], Iterable[Row]]) -> bool:
    try:
        return all(
            isinstance(row.revision, int) and (not row.content or "id" in row.content.record)
            for row in read()
        )
    except UNREADABLE:
        return False


def readable_page(series: Series, item: Item) -> Page | None:
    page = Page(series, item)
    return page if _are_sound(lambda: page.rows) else None


def readable_tail(series: Series, item: Item | None) -> Tail | None:
    return Tail.of(series, item) if _are_sound(lambda: Tail.of(series, item).rows) else None


class Unverified(Snapshot):
    """Takes the items as it finds them, and passes over pages that cannot be read."""

    def __init__(
        self, store: Store, series: Series, on_damage: Callable[[Page], None] = lambda _: None
    ) -> None:
        super().__init__(
            store, series, Head(format=2), readable_tail(series, store.get(series.tail_key)) or Tail(series)
        )
        self._on_damage = on_damage

    def _pages(self, low: str, high: str, descending: bool, expect: int) -> Iterator[Page]:
        for page in super()._pages(low, high, descending, expect):
            if readable := readable_page(self.series, page.item):
                yield readable
            else:
                self._on_damage(page)


def stored_at(store: Store, series: Series, places: Iterable[str]) -> dict[str, Row]:
    """A commit that never shows whole is damage, and then the rows are taken as they are."""
    places = list(places)
    with suppress(*UNREADABLE):
        for _ in range(_TRIES):
            try:
                found = snapshots_of(store, [series])[0].stored_at(places)
            except Torn:
                store.clock.sleep(SECOND // 10)
                continue
            if _are_sound(found.values):
                return found
            break
    return Unverified(store, series).stored_at(places)
