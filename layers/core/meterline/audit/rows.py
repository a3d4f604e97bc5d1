"""Checking rows against the events that they copy."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from meterline.audit import UNREADABLE, Audit
from meterline.audit.reading import stored_at
from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable, quoted
from meterline.base.storage import Check, Item, Store, Write, as_read, chunks
from meterline.billing.ingest.rollups import rollup_for
from meterline.metering.events import Event, Identity, Pricing, event_from
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.event_types import open_registry
from meterline.metering.rollup.lease import Lease
from meterline.metering.rollup.repairs import intact_since, note_overtaking
from meterline.metering.rollup.transaction import Transaction
from meterline.metering.rollup.waves import waves
from meterline.metering.series import Row, Series, is_newer, place_of


@dataclass(frozen=True)
class Place:
    series: Series
    timestamp: int
    record_id: str

    @property
    def name(self) -> str:
        return place_of(self.timestamp, self.record_id)

    @property
    def identity(self) -> Identity:
        return Identity(self.series.workspace, self.series.event_type, self.record_id)


@dataclass(frozen=True)
class _Look:
    place: Place
    stored: Row | None
    event: Event

    @property
    def counted(self) -> bool:
        return bool(self.stored and self.stored.content)

    @property
    def fault(self) -> str:
        if not self.counted:
            return "is not counted"
        return "is out of date" if self.event.content else "is counted but gone"

    @property
    def right(self) -> Row:
        place, content = self.place, self.event.content
        here = content and (content.customer, content.timestamp) == (place.series.customer, place.timestamp)
        return Row(place.timestamp, place.record_id, self.event.revision, content if here else None)

    @property
    def wrong(self) -> bool:
        stored, right = self.stored, self.right
        if right.content:
            return stored != right
        return stored is not None and bool(stored.content or stored.revision > right.revision)


def readable_event(item: Item) -> Event | None:
    try:
        event = event_from(item)
        if event.content and not (isinstance(event.content.timestamp, int) and "id" in event.content.record):
            return None
    except UNREADABLE:
        return None
    return event


def check_places(audit: Audit, places: Sequence[Place], began: int) -> set[Identity]:
    """Returns the events that could not be mended."""
    clock = audit.store.clock
    while True:
        # What was written since the audit began is left to the stream.
        suspects = [look for look in _wrong(audit, places) if look.event.written < began]
        # An event that was written a moment ago may only be waiting in the stream.
        if all(look.event.written + audit.settle < clock.now() for look in suspects):
            break
        places = [look.place for look in suspects]
        clock.sleep(SECOND // 4)
    failures = _mend(audit, suspects) if audit.repair else {}
    for look in suspects:
        what = f"the event {quoted(look.place.record_id)} {look.fault}"
        if error := failures.get(look.place):
            audit.failed(f"{what}, and cannot be mended", look.place.series, error)
        else:
            audit.found(what, look.place.series)
    return {place.identity for place in failures}


def _wrong(audit: Audit, places: Iterable[Place]) -> list[_Look]:
    """Rows are read first, so that a row is never newer than the event that it is compared with."""
    by_series: dict[Series, list[Place]] = defaultdict(list)
    for place in dict.fromkeys(places):
        by_series[place.series].append(place)

    def rows_at(some: Sequence[Place]) -> list[tuple[Place, Row | None]]:
        found = stored_at(audit.store, some[0].series, (each.name for each in some))
        return [(each, found.get(each.name)) for each in some]

    in_order = (sorted(each, key=lambda place: place.name) for each in by_series.values())
    parts = [some for each in in_order for some in chunks(each, 200)]
    rows = [each for part in audit.store.each(rows_at, parts) for each in part]
    events = audit.store.get_many(place.identity.key for place, _ in rows)
    looks = []
    for place, stored in rows:
        item = events.get(place.identity.key)
        if event := readable_event(item) if item else Event(place.identity, 0, None):
            looks.append(_Look(place, stored, event))
    return [look for look in looks if look.wrong]


def _mend(audit: Audit, looks: Sequence[_Look]) -> dict[Place, Exception]:
    failures: dict[Place, Exception] = {}
    missed: dict[tuple[str, str], list[_Look]] = defaultdict(list)
    for look in sorted(looks, key=lambda each: each.event.written):
        series = look.place.series
        if is_newer(look.right, look.stored):
            missed[series.workspace, series.event_type].append(look)
            continue
        try:
            with Lease(audit.store, series, busy=False) as lease:
                lease.commit(partial(_overwrite, audit, look.place))
        except Exception as error:
            failures[look.place] = error
    for (workspace, event_type), some in missed.items():
        try:
            failures |= _replay(audit.store, workspace, event_type, some)
        except Exception as error:
            failures |= {look.place: error for look in some}
    return failures


def _replay(store: Store, workspace: str, event_type: str, looks: Sequence[_Look]) -> dict[Place, Exception]:
    """Apply the changes that the stream has missed, each whole, so that prices and messages are its own."""
    intact = intact_since(store, workspace, event_type)
    places: dict[Change, Place] = {}
    ahead = []
    for look in looks:
        place, event = look.place, look.event
        left, revision = (look.stored.content, look.stored.revision) if look.stored else (None, None)
        # A row that was lost had its messages when it was first counted.
        rebuilt = not look.counted and event.written < intact
        if left and revision and event.content and revision < event.deleted:
            stub = replace(event, revision=event.deleted, content=None, pricing=Pricing.NONE, between=())
            places[Change(left, stub)], left = place, None
        current = replace(event, replayed=event.replayed or rebuilt)
        places[Change(left, current, old_revision=revision)] = place
        if event.revision > (revision or 0) + 1:
            ahead.append(event)
    note_overtaking(store, workspace, event_type, ahead)
    rollup = rollup_for(store, workspace, event_type)

    def apply(group: list[Change]) -> dict[Change, Exception]:
        try:
            return rollup.apply(group)
        except Unavailable as error:
            return dict.fromkeys(group, error)

    results = [result for wave in waves(places) for result in store.each(apply, wave)]
    return {places[change]: error for result in results for change, error in result.items()}


def _overwrite(audit: Audit, place: Place) -> tuple[list[Write], None]:
    """The row claims to be current, so the revision check cannot help. The event's own revision does."""
    for look in _wrong(audit, [place]):
        series = place.series
        registry = open_registry(audit.store, series.workspace, series.event_type)
        transaction = Transaction(audit.store, registry, [series])
        draft = transaction.drafts[series.customer]
        draft.expect([(look.right, 0)])
        draft.open()
        draft.put(look.right, audit.store.clock.now())
        current = Check(place.identity.key, as_read("revision", look.event.revision or None))
        return transaction.writes([current], at_any_cost=True), None
    return [], None
