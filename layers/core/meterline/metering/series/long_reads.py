"""Reading a range while its events keep moving, by copying its pages and then following what has moved.

The law: an event that leaves a place leaves a tombstone there, in the commit that writes its new row. So a
pass over the pages meets each event that was in the range when the pass began, as a row or as a tombstone in
a page that is newer than the pass. An event that is met as several rows counts in its highest revision. One
that is met only as such a tombstone is looked for by another pass, over the days that have changed since the
last one began. A pass that finds no newer trace of it shows that it had left the range, or been deleted.

Each event thus counts once, in a version that it had during the read. An event that has been met is never
looked for again, so the read ends however many others move. Nothing is saved from a copy, as it need not be
the state of any one commit. Each day that has not changed meanwhile must have as many rows as its bucket.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import TypeVar

from meterline.base.clock import DAY, attempts
from meterline.base.errors import Unavailable
from meterline.base.storage import Store, size_of
from meterline.base.storage.store import MAX_PAGE_ITEMS
from meterline.base.values.calendar import Span, joined
from meterline.base.values.instants import stamp
from meterline.metering.series import Grain, Row, Series, is_newer
from meterline.metering.series.checked_reads import Moved, Torn
from meterline.metering.series.copies import Copy, PagePart
from meterline.metering.series.pages import Page
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket
from meterline.metering.series.whole_reads import KEEP_MOVING, has_moved, read_once, snapshots_of, until_whole

T = TypeVar("T")

MAX_EVENTS = 1_000_000
MAX_BYTES = 64 * 1024 * 1024
"""Of packed pages. Beyond either, a copy would not fit a request's time or a function's memory."""

_EVENT_TIME = 5
"""Microseconds, about what it takes to copy an event."""
_TRIES = 12


class TooLargeToCopy(Unavailable):
    def __init__(self) -> None:
        super().__init__(f"{KEEP_MOVING}, and the range is large; send the request again, or shorten it")


def despite_moves(
    store: Store, series: Sequence[Series], span: Span, read: Callable[[Sequence[Snapshot]], T]
) -> T:
    """`read` keeps within the span. It is tried again until that has cost as much as a copy would."""
    if store.afresh() is not store:  # it would read the same again, so its owner has to start afresh
        return read_once(store, series, read)
    events, first_moved = 0, None

    def measured(snapshots: Sequence[Snapshot]) -> T:
        nonlocal events
        events = sum(each.head.events for each in snapshots)
        return read(snapshots)

    for attempt in attempts(store.clock, KEEP_MOVING, _TRIES):
        try:
            return read_once(store, series, measured)
        except Moved:
            # The first try is not counted, as it may have saved folds that make the next one quick.
            first_moved = first_moved or store.clock.now()
        except Torn:  # half of a commit, or a damaged item, which a copy would not get past either
            pass
        if first_moved and (store.clock.now() - first_moved > events * _EVENT_TIME or attempt == _TRIES - 1):
            break
    return read(copies_of(store, series, span))


def copies_of(store: Store, series: Sequence[Series], span: Span) -> list[Copy]:
    copying = _Copying(store, series, span)
    missing = copying.first_pass()
    for _ in attempts(store.clock, KEEP_MOVING):
        # Also after the last pass, so that whoever looks at the series next sees all that the copy has.
        before = copying.begin_again()
        if not missing:
            break
        missing = copying.next_pass(before, missing)
    copying.verify()
    return copying.copies()


class _Tolerant(Snapshot):
    """Still waits for its own commit to show, and for both halves of a split."""

    minds_moves = False

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot.store, snapshot.series, snapshot.head, snapshot.tail)

    def days(self, span: Span) -> list[Bucket]:
        """Also those that have been emptied, as their tombstones tell where to look next."""
        return [Bucket.of(self.series, each) for each in self._items(*Grain.DAY.between(span), False)]

    def pages(self, low: str, high: str) -> Iterator[Page]:
        return self._pages(low, high, False, MAX_PAGE_ITEMS)


class _Copying:
    def __init__(self, store: Store, series: Sequence[Series], span: Span) -> None:
        self._store, self._series, self._span = store, series, span
        self._newest = dict.fromkeys(series, 0)
        """The last commit that a page has shown."""
        self._first = self._began = until_whole(store, self._snapshots)
        """As the first pass began, and the last."""
        self._rows = {each: Counter[int]() for each in series}
        """How many the first pass has met on each day."""
        self._parts: dict[Series, list[PagePart]] = {each: [] for each in series}
        self._revisions: dict[str, int] = {}
        """Of each event in the parts, the highest, unless that is the first."""
        self._loose: dict[str, Row] = {}
        """Rows from a tail or from a later pass. They count in place of any in the parts."""
        self._tombstones: dict[str, int] = {}
        """The highest revision of each event's tombstones in newer pages."""

    def first_pass(self) -> set[str]:
        """Returns the events that have been met only as tombstones."""
        events = size = 0
        high = stamp(self._span.end)
        for snapshot in self._began:
            low = stamp(self._span.start)
            in_tail = {row.place: row for row in snapshot.tail.rows_in(self._span)}
            for page in self._pages(snapshot.series, self._span):
                # A page may have split since the one before was read, so only what lies beyond that is taken.
                if not (rows := [row for row in page.rows if low <= row.place < high]):
                    continue
                low = rows[-1].place + "\0"
                self._note(rows, in_tail, _is_after(page.commit, snapshot.head.commit))
                if days := [row.timestamp // DAY for row in rows if row.content]:
                    self._rows[snapshot.series].update(days)
                    self._parts[snapshot.series].append(PagePart(rows[0].place, rows[-1].place, page.item))
                    events, size = events + len(days), size + size_of(page.item)
                if events > MAX_EVENTS or size > MAX_BYTES:
                    raise TooLargeToCopy
            self._loose |= {row.record_id: row for row in in_tail.values()}
        return {name for name in self._tombstones if name not in self._revisions and name not in self._loose}

    def _note(self, rows: Sequence[Row], in_tail: dict[str, Row], is_new: bool) -> None:
        for row in rows:
            if row.place in in_tail and not is_newer(in_tail[row.place], row):
                del in_tail[row.place]
            if row.content and row.revision > self._revisions.get(row.record_id, 1):
                self._revisions[row.record_id] = row.revision
            elif is_new and not row.content:
                self._is_new_trace(row)

    def begin_again(self) -> list[Snapshot]:
        """Returns how the pass before began."""
        before, self._began = self._began, until_whole(self._store, self._snapshots)
        return before

    def next_pass(self, before: Sequence[Snapshot], missing: set[str]) -> set[str]:
        """Returns those that have moved on again."""
        moved_on = set()
        for earlier, snapshot in zip(before, self._began, strict=True):
            for row in chain(snapshot.tail.rows, self._written_after(earlier)):
                if row.record_id not in missing or not self._span.holds(row.timestamp):
                    continue
                if row.content and is_newer(row, self._loose.get(row.record_id)):
                    self._loose[row.record_id] = row
                elif not row.content and self._is_new_trace(row):
                    moved_on.add(row.record_id)
        return moved_on - self._loose.keys()

    def _written_after(self, earlier: Snapshot) -> Iterator[Row]:
        """The rows of the pages that later commits have written."""
        series, commit = earlier.series, earlier.head.commit
        changed = (each for each in self._days(series) if _is_after(each.commit, commit))
        days = joined(each.span.within(self._span) for each in changed)
        # An event that keeps moving may have reached a later day by now.
        days[-1:] = [Span(each.start, self._span.end) for each in days[-1:]]
        pages = (page for span in days for page in self._pages(series, span))
        return (row for page in pages if _is_after(page.commit, commit) for row in page.rows)

    def _snapshots(self) -> list[Snapshot]:
        found = snapshots_of(self._store, self._series)
        # A page may show before its head, and the new row of its tombstone after both.
        is_behind = any(each.head.commit < self._newest[each.series] for each in found)
        if is_behind or (len(found) > 1 and has_moved(found)):
            raise Torn
        return found

    def verify(self) -> None:
        """A lost page leaves no tombstones, and must not make a bill smaller."""
        for snapshot in self._first:
            for day in self._days(snapshot.series):
                inside = self._span.holds(day.first) and self._span.holds(day.last)
                is_known = inside and not _is_after(day.commit, snapshot.head.commit)
                if is_known and day.events != self._rows[snapshot.series][day.span.start // DAY]:
                    raise Torn

    def _days(self, series: Series) -> list[Bucket]:
        return until_whole(self._store, lambda: self._tolerant(series).days(self._span))

    def _tolerant(self, series: Series) -> _Tolerant:
        return _Tolerant(*snapshots_of(self._store, [series]))

    def _is_new_trace(self, tombstone: Row) -> bool:
        if is_new := tombstone.revision > self._tombstones.get(tombstone.record_id, 0):
            self._tombstones[tombstone.record_id] = tombstone.revision
        return is_new

    def _pages(self, series: Series, span: Span) -> Iterator[Page]:
        """After half of a commit it goes on from the page that it had reached, which then comes twice."""
        low, high = stamp(span.start), stamp(span.end)
        while low < high:
            resumed_at = low
            for _ in attempts(self._store.clock, KEEP_MOVING):
                with suppress(Torn):
                    for page in self._tolerant(series).pages(low, high):
                        self._newest[series] = max(self._newest[series], page.commit)
                        low = max(low, page.key)
                        yield page
                    return
                if low > resumed_at:
                    break

    def copies(self) -> list[Copy]:
        revisions, loose = self._revisions, self._loose

        def counts(row: Row) -> bool:
            name = row.record_id
            return bool(row.content) and row.revision == revisions.get(name, 1) and name not in loose

        def loose_in(series: Series) -> list[Row]:
            return [row for row in loose.values() if row.content and row.content.customer == series.customer]

        return [Copy(self._store, each, self._parts[each], counts, loose_in(each)) for each in self._series]


def _is_after(written_by: int, commit: int) -> bool:
    """What the first release has written has no number, and may be of any time."""
    return not written_by or written_by > commit
