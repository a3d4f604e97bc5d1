"""Checking a series' buckets and head against its pages, and its tail against both."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

from meterline.audit import UNREADABLE, Audit
from meterline.audit.reading import Unverified, readable_tail
from meterline.base.clock import DAY, SECOND
from meterline.base.storage import (
    EXPIRES,
    INDEX,
    MAX_TRANSACTION_ITEMS,
    Check,
    Clause,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Put,
    Query,
    Table,
    Write,
    as_read,
)
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import iso, stamp
from meterline.metering.meters import EMPTY, Meter
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.backfill import empty_tail
from meterline.metering.rollup.draft import CLOCK_SKEW
from meterline.metering.rollup.lease import Lease
from meterline.metering.rollup.transaction import committing
from meterline.metering.series import INDEXED_GRAINS, UNBUILT, Grain, Row, Series
from meterline.metering.series.pages import Page
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Bucket, Head, Tally, new_bucket_version

_DAMAGED = -1
"""The event count of an item that cannot be read. No recount gives it."""

_ANY = ((Clause("pk", "absent"),), (Clause("pk", "<>", ""),))


class TallyCheck:
    def __init__(self, audit: Audit, series: Series) -> None:
        self._audit = audit
        self._store = audit.store
        self._series = series
        self._meters: Mapping[str, Meter] = {}
        self._first_look = Head()
        self._rows: Iterator[Row] = iter(())
        self._row: Row | None = None

    def run(self) -> None:
        """One pass over the pages. A bucket is compared when it closes, so children come before parents."""
        self._first_look = head = self._head()
        self._rows = _live(Unverified(self._store, self._series, self._unreadable), ALL_TIME)
        self._row = next(self._rows, None)
        whole = Tally()
        self._check_grain(Grain.MONTH, ALL_TIME, whole)
        if not (
            self._agree(head, whole, head) and self._tail_agrees(head, self._store.get(self._series.tail_key))
        ):
            self._confirm(None)
        self._check_tail_rows()

    def _unreadable(self, page: Page) -> None:
        self._audit.found("a page of rows cannot be read", self._series)
        if self._audit.repair:  # the pass over the events then puts them back
            self._store.write(Delete(self._series.page_key(page.key)))

    def _check_grain(self, grain: Grain, span: Span, parent: Tally) -> None:
        """Uses up the rows of the span, and adds them to the parent."""
        stored = self._buckets(grain, span)
        waiting = next(stored, None)
        while waiting or (self._row and self._row.timestamp < span.end):
            if waiting and (not self._row or waiting.span.start <= self._row.timestamp):
                found, waiting = waiting, next(stored, None)
            else:
                assert self._row
                found = self._bucket({"sk": self._key_at(grain, self._row).sk})
            right = Tally()
            if grain.finer and found.fine.length:
                self._check_grain(grain.finer, found.fine, right)
            while self._row and self._row.timestamp < found.span.end:
                self._add_row(right, self._row, self._first_look)
                self._row = next(self._rows, None)
            if not self._agree(found, right, self._first_look):
                self._confirm(found)
            self._add_tally(parent, right, self._meters)

    def _confirm(self, bucket: Bucket | None) -> None:
        with Lease(self._store, self._series, busy=False) as lease:
            if lease.commit(partial(self._plan, bucket.key if bucket else None)):
                name = "the head"
                if bucket:
                    name = f"the {bucket.grain.name.lower()} bucket at {iso(bucket.span.start)}"
                self._audit.found(f"{name} differs from what lies below it", self._series)

    def _plan(self, key: Key | None) -> tuple[list[Write], bool]:
        """Recount one tally from the level below. The commit shows that nothing moved meanwhile."""
        series, head, tail_item = self._series, self._head(), self._store.get(self._series.tail_key)
        snapshot = Snapshot(self._store, series, head, Tail(series))
        # An item that a transaction is still writing cannot be checked, so this tells that from damage.
        guards: list[Write] = [
            Check(each, _ANY) for each in snapshot.invisible()[: MAX_TRANSACTION_ITEMS - 3]
        ]
        item = self._store.get(key) if key else None
        found: Tally = self._bucket(item or {"sk": key.sk}) if key else head
        right = self._recount(found, head)
        tail_version = (tail_item or {}).get("version")
        if key:
            agrees = self._agree(found, right, head) if item else not right.events
        else:
            agrees = self._agree(found, right, head) and self._tail_agrees(head, tail_item)
        if agrees or not self._audit.repair:
            unchanged = [
                Check(series.head_key, as_read("version", head.version)),
                Check(series.tail_key, as_read("commit", (tail_item or {}).get("commit"))),
            ]
            return [*guards, *unchanged], not agrees
        mended = replace(found, events=right.events, first=right.first, last=right.last, states=right.states)
        own, now = [], self._store.clock.now()
        if isinstance(mended, Bucket):
            unbounded = Bucket.empty(series, mended.key.sk)
            mended = replace(mended, first_id=unbounded.first_id, last_id=unbounded.last_id)
            expiry = {} if mended.events else {EXPIRES: (now + DAY) // SECOND}
            own.append(Put(mended.key, mended.attributes() | {"version": new_bucket_version()} | expiry))
        elif isinstance(mended, Head):
            snapshot.head = mended
        tail = readable_tail(series, tail_item) if tail_item else None
        if not tail and (tail_item or head.layout.has_tail):
            tail = Tail(series, tail_version, bound=now + CLOCK_SKEW)
        if tail and isinstance(mended, Bucket) and mended.grain is Grain.MONTH and not mended.events:
            tail = replace(tail, months=tuple(each for each in tail.months if each != mended.span.start))
        commit = max(now, head.commit + 1, tail.commit + 1 if tail else 0)
        guards = [each for each in guards if each.key != key]
        return [*guards, *committing(snapshot, own, commit, True, [], tail)], True

    def _tail_agrees(self, head: Head, item: Item | None) -> bool:
        tail = readable_tail(self._series, item)
        return tail is not None and (tail.commit == head.commit if item or head.layout.has_tail else True)

    def _check_tail_rows(self) -> None:
        """A row of the tail is in no page, and its month has a bucket by which to find it."""
        reader = Unverified(self._store, self._series)
        tail = reader.tail
        pages = reader.pages_at(row.place for row in tail.rows)
        twice = any(
            page and (row := page.by_place.get(place)) and row.content for place, page in pages.items()
        )
        months = {self._key_at(Grain.MONTH, row) for row in tail.rows}
        stored = self._store.get_many(months) if months else {}
        hidden = any(not stored.get(key, {}).get("events") for key in months)
        if (twice or hidden) and self._is_unchanged(tail):
            self._audit.found("the tail does not fit the pages", self._series)
            if self._audit.repair:
                registry = Registry(self._store, self._series.workspace, self._series.event_type)
                with Lease(self._store, self._series, busy=False) as lease:
                    lease.commit(partial(empty_tail, self._store, registry, self._series))

    def _is_unchanged(self, tail: Tail) -> bool:
        try:
            self._store.transact([Check(self._series.tail_key, as_read("commit", tail.commit))])
        except ConditionFailed:
            return False
        return True

    def _recount(self, tally: Tally, head: Head) -> Tally:
        right = Tally()
        grain, fine = (
            (tally.grain.finer, tally.fine) if isinstance(tally, Bucket) else (Grain.MONTH, ALL_TIME)
        )
        for child in self._buckets(grain, fine) if grain and fine.length else ():
            if child.events > 0:
                self._add_tally(right, child, self._live_meters(child, head))
        if isinstance(tally, Bucket):
            for row in _live(Unverified(self._store, self._series), tally.thin):
                self._add_row(right, row, head)
        return right

    @staticmethod
    def _add_tally(tally: Tally, part: Tally, meters: Mapping[str, Meter]) -> None:
        tally.events += part.events
        tally.first, tally.last = min(tally.first, part.first), max(tally.last, part.last)
        for id, meter in meters.items():
            if id in part.states:
                tally.states[id] = meter.merge(tally.states.get(id, EMPTY), part.states[id])

    def _add_row(self, tally: Tally, row: Row, head: Head) -> None:
        assert row.content
        tally.events += 1
        tally.take_in(row)
        for id, meter in self._meters.items():
            if row.place <= head.cursors.get(id, UNBUILT):
                tally.states[id] = meter.merge(tally.states.get(id, EMPTY), meter.measure(row.content))

    def _live_meters(self, tally: Tally, head: Head) -> dict[str, Meter]:
        """The meters whose cursor has entered this tally."""
        start = stamp(tally.span.start if isinstance(tally, Bucket) else ALL_TIME.start)
        return {id: meter for id, meter in self._meters.items() if head.cursors.get(id, UNBUILT) >= start}

    def _agree(self, found: Tally, right: Tally, head: Head) -> bool:
        return (
            found.events == right.events
            and (not right.events or (found.first <= right.first and found.last >= right.last))
            and all(
                found.states.get(id, EMPTY) == right.states.get(id, EMPTY)
                for id in self._live_meters(found, head)
            )
        )

    def _head(self) -> Head:
        item = self._store.get(self._series.head_key)
        self._meters = Registry(self._store, self._series.workspace, self._series.event_type).value.meters
        try:
            head = Head.of(item)
        except UNREADABLE:
            return Head(events=_DAMAGED, version=(item or {}).get("version"))
        # A meter that is no longer asked for cannot be recounted, so a mended head must not list it.
        head.cursors = {id: cursor for id, cursor in head.cursors.items() if id in self._meters}
        head.states = {id: state for id, state in head.states.items() if id in head.cursors}
        return head

    def _bucket(self, item: Item) -> Bucket:
        """One that is missing or damaged counts as having finer buckets if any are left."""
        try:
            bucket = Bucket.of(self._series, item)
            indexed = item.get(INDEX) == (self._series.index if bucket.grain in INDEXED_GRAINS else None)
            if indexed and bucket.span.start <= bucket.fine.end <= bucket.span.end:
                return bucket
        except UNREADABLE:
            pass
        bucket = replace(Bucket.empty(self._series, item["sk"]), events=_DAMAGED)
        if bucket.grain in (Grain.DAY, Grain.HOUR) and self._first_look.layout.packs_rows:
            assert bucket.grain.finer
            finer = Query(Table.USAGE, self._series.pk, bucket.grain.finer.between(bucket.span))
            bucket.thin_from = None if self._store.query(finer, 1).items else bucket.span.start
        return bucket

    def _key_at(self, grain: Grain, row: Row) -> Key:
        return self._series.bucket_key(grain, grain.span_at(row.timestamp).start)

    def _buckets(self, grain: Grain, span: Span) -> Iterator[Bucket]:
        return map(self._bucket, self._store.items(Query(Table.USAGE, self._series.pk, grain.between(span))))


def _live(reader: Snapshot, span: Span) -> Iterator[Row]:
    return (row for row in reader.paged_rows(stamp(span.start), stamp(span.end)) if row.content)
