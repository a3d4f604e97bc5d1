"""The next state of one series, built up in memory. Until it commits, it reads as the series then will."""

import heapq
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace

from meterline.base.clock import MINUTE
from meterline.base.storage import Key
from meterline.base.values.calendar import Span
from meterline.base.values.instants import stamp
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter, State, folds
from meterline.metering.series import BUILT, UNBUILT, Grain, Row, is_newer, tail
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.layouts import LAYOUTS
from meterline.metering.series.pages import Page
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket, Tally

CLOCK_SKEW = MINUTE
"""Functions' clocks differ, so a later revision may claim an earlier time than its first."""


class Draft(Snapshot):
    """Either its tail grows, or it is opened: then the tail is emptied, and rows go to pages and buckets."""

    def __init__(self, snapshot: Snapshot, meters: Mapping[str, Meter], format: int) -> None:
        super().__init__(snapshot.store, snapshot.series, copy(snapshot.head), snapshot.tail)
        self._stored = snapshot
        self._changes: list[tuple[Content | None, Content | None]] = []
        self.meters = meters
        self.layout = LAYOUTS[max(format, self.head.format)]
        self.is_open = self.appends = self.moves = self.replaces = False
        self.drops_meters = self.needs_backfill = False
        self.bound = max(self.tail.bound, self.tail.latest)
        if self.head.version and not self.tail.version:  # format 1 does not say when its rows were written
            self.bound = self.store.clock.now() + CLOCK_SKEW
        self.new_rows: dict[str, Row] = {}
        self.new_text = 0
        self.touched_pages: set[str] = set()
        self.page_of: dict[str, Page | None] = {}
        self.changed_buckets: dict[str, Bucket] = {}
        self.lost_picks: dict[tuple[int, str], tuple[Tally, Meter]] = {}
        """States whose picked value has gone, and has to be found among the rest."""
        self.expected: list[Row] = []
        self.only_adds = True
        """False once an event moves in this commit. Its two places have to change under one mark."""
        self.is_stored_later = True
        """Otherwise it cannot leave any work to the backfill."""
        self.before_measuring: Callable[[Draft, Sequence[Row]], None] | None = None
        """Is told, when it opens, of the rows that it may take."""
        self._buckets: dict[tuple[Grain, int], Bucket] = {}
        self._chains: dict[int, list[Tally]] = {}
        self._gains: dict[int, tuple[Sequence[Tally], dict[str, State]]] = {}
        """By the finest of some tallies, what all of them have yet to take in."""

    def as_stored(self) -> Snapshot:
        return self._stored

    def unsaved_changes(self) -> Sequence[tuple[Content | None, Content | None]]:
        return self._changes

    def expect(self, rows: Iterable[tuple[Row, int]]) -> None:
        """Rows that may be put, each with when its event was written. Reads what stands at their places."""
        rows = list(rows)
        self.expected += [row for row, _ in rows]
        self._load_pages(row for row, written in rows if not self.tail.is_in_no_page(row.revision, written))

    def stored(self, place: str) -> Row | None:
        if row := self.new_rows.get(place):
            return row
        if page := self.page_of.get(place):
            row = page.by_place.get(place)
        return next((each for each in self.tail.rows if each.place == place and is_newer(each, row)), row)

    def put(self, row: Row, written: int) -> None:
        """In place of what is stored. A new row goes to the tail while that has room."""
        stored = self.stored(row.place)
        self._changes.append((stored.content if stored else None, row.content))
        written += CLOCK_SKEW if row.revision > 1 else 0
        if not stored and self._may_append(row) and (longer := self.tail.with_rows([row], written)):
            self.tail, self.appends = longer, True
        else:
            self.open()
            self.bound = max(self.bound, written)
            self._page(row)

    def _may_append(self, row: Row) -> bool:
        has_room = len(self.expected) + len(self.tail.rows) <= tail.MAX_ROWS
        return bool(
            self.head.layout.has_tail and has_room and row.content and self.only_adds and not self.is_open
        )

    def open(self) -> None:
        """Make the head part of the commit, listing exactly the event type's meters, and empty the tail."""
        if self.is_open:
            return
        self.store.read_ahead(self._likely_keys())
        # Once the last commit is all visible, whatever is read is its, or else the head's condition fails.
        if self.invisible():
            raise Torn
        self.is_open, head = True, self.head
        self.drops_meters = bool(head.cursors.keys() - self.meters.keys())
        self.needs_backfill = bool(head.events and self.meters.keys() - head.cursors.keys())
        head.cursors = {id: head.cursors.get(id, UNBUILT) if head.events else BUILT for id in self.meters}
        head.states = {id: state for id, state in head.states.items() if id in self.meters}
        rows, self.bound = self.tail.rows, max(self.bound, self.tail.latest)
        self.tail = replace(self.tail, data=b"")
        self._load_pages([*rows, *self.expected])
        self.load_buckets(row.timestamp for row in (*rows, *self.expected))
        if self.before_measuring:
            self.before_measuring(self, [*rows, *self.expected])
        for row in rows:
            if is_newer(row, self.stored(row.place)):
                self._page(row)

    def _likely_keys(self) -> Iterator[Key]:
        yield from self.last_written()
        for row in (*self.tail.rows, *self.expected):
            yield from (self.series.bucket_key(each, each.span_at(row.timestamp).start) for each in Grain)

    def load_buckets(self, timestamps: Iterable[int]) -> None:
        """Coarsest first, as each says whether there are finer ones."""
        minutes = {each - each % MINUTE for each in timestamps}
        for grains in ((Grain.MONTH, Grain.DAY), (Grain.HOUR,), (Grain.MINUTE,)):
            names = {(grain, grain.span_at(each).start) for each in minutes for grain in grains}
            keys = {self.series.bucket_key(*name): name for name in names - self._buckets.keys()}
            found = self.store.get_many(keys) if keys else {}
            for key, name in keys.items():
                item = found.get(key)
                self._buckets[name] = Bucket.of(self.series, item) if item else self.new_bucket(*name)
            minutes = {each for each in minutes if self._bucket_at(grains[-1], each).fine.holds(each)}

    def _bucket_at(self, grain: Grain, instant: int) -> Bucket:
        return self._buckets[grain, grain.span_at(instant).start]

    def new_bucket(self, grain: Grain, start: int) -> Bucket:
        thin = self.layout.packs_rows and grain in (Grain.DAY, Grain.HOUR)
        return Bucket(
            series=self.series, grain=grain, span=grain.span_at(start), thin_from=start if thin else None
        )

    def buckets_above(self, timestamp: int) -> list[Bucket]:
        """Coarsest first, of those that are loaded."""
        found = []
        for grain in Grain:
            found.append(bucket := self._bucket_at(grain, timestamp))
            if not bucket.fine.holds(timestamp):
                break
        return found

    def tallies(self, timestamp: int) -> list[Tally]:
        """The head and the buckets above an instant, all now part of the commit."""
        if chain := self._chains.get(minute := timestamp - timestamp % MINUTE):
            return chain
        chain = self._chains[minute] = [self.head]
        for bucket in self.buckets_above(minute):
            if (name := bucket.key.sk) not in self.changed_buckets:
                self.changed_buckets[name] = bucket
                # A state that no cursor accounts for is left from an earlier life of its meter.
                start, cursors = stamp(bucket.span.start), self.head.cursors
                bucket.states = {
                    id: each for id, each in bucket.states.items() if cursors.get(id, UNBUILT) >= start
                }
            chain.append(bucket)
        return chain

    def add(self, tallies: Sequence[Tally], meter: Meter, part: State) -> None:
        """Takes effect at `settle`, so that the rows of a bucket go up the grains together."""
        _, gains = self._gains.setdefault(id(tallies[-1]), (tallies, {}))
        gains[meter.id] = meter.merge(gains[meter.id], part) if meter.id in gains else part

    def settle(self) -> None:
        for tallies, gains in self._gains.values():
            for id, gain in gains.items():
                for tally in tallies:
                    tally.states[id] = self.meters[id].merge(tally.states.get(id, EMPTY), gain)
        self._gains.clear()

    def _load_pages(self, rows: Iterable[Row]) -> None:
        places = {row.place for row in rows} - self.page_of.keys()
        if not places:
            return
        found = self.pages_at(places)
        # A page of tombstones may have expired since it was read. It still holds all its places here.
        known = {page.key: page for page in (*found.values(), *self.page_of.values()) if page}
        keys = sorted(known)
        for place in places:
            self.page_of[place] = known[keys[at - 1]] if (at := bisect_right(keys, place)) else None

    def _page(self, row: Row) -> None:
        """Replace the stored row, and move the tallies by the difference between the two."""
        old = self.stored(row.place)
        before, after = old.content if old else None, row.content
        self.new_rows[row.place] = row
        self.new_text += len(after.text) if after else 0
        if page := self.page_of[row.place]:
            self.touched_pages.add(page.key)
        if not (before or after):
            return
        self.moves |= not after
        self.replaces |= bool(before)
        tallies = self.tallies(row.timestamp)
        for tally in tallies:
            tally.events += bool(after) - bool(before)
            tally.take_in(row)
        built = [meter for id, meter in self.meters.items() if row.place <= self.head.cursors[id]]
        # The new version comes first. If it is a higher maximum, the old one is not missed.
        if after:
            for meter in built:
                self.add(tallies, meter, meter.measure(after))
        if before:
            self.settle()
            for meter in built:
                self._take(tallies, meter, meter.measure(before))

    def _take(self, tallies: Sequence[Tally], meter: Meter, part: State) -> None:
        for tally in tallies:
            whole = tally.states.get(meter.id, EMPTY)
            if (rest := meter.remove(whole, part)) is None:
                rest = State(*folds.subtract(whole, part)[:3])
                self.lost_picks[id(tally), meter.id] = tally, meter
            tally.states[meter.id] = rest

    def buckets(self, grain: Grain, span: Span, descending: bool = False) -> Iterator[Bucket]:
        low, high = grain.between(span)
        found = {bucket.key.sk: bucket for bucket in super().buckets(grain, span)}
        found.update((name, bucket) for name, bucket in self.changed_buckets.items() if low <= name <= high)
        return (found[name] for name in sorted(found, reverse=descending) if found[name].events)

    def paged_rows(
        self, low: str, high: str, descending: bool = False, expect: int | None = None
    ) -> Iterator[Row]:
        places = sorted((each for each in self.new_rows if low <= each < high), reverse=descending)
        new = [self.new_rows[each] for each in places]
        stored = super().paged_rows(low, high, descending, expect)
        kept = (row for row in stored if row.place not in self.new_rows)
        return heapq.merge(kept, new, key=lambda row: row.place, reverse=descending)

    def stored_at(self, places: Iterable[str]) -> dict[str, Row]:
        places = set(places)
        return super().stored_at(places - self.new_rows.keys()) | {
            place: self.new_rows[place] for place in places & self.new_rows.keys()
        }
