"""What the stream has yet to do for one event, as far as its stored version can tell."""

from meterline.base.storage import Store
from meterline.base.values.ids import fingerprint
from meterline.metering.customers.accounts import account_of
from meterline.metering.events import Content, Event
from meterline.metering.rollup.changes import STREAM_LIFE, Change
from meterline.metering.series import Series, place_of
from meterline.metering.series.whole_reads import snapshots_of, until_whole


def pending_changes(store: Store, event: Event, customer: str) -> list[Change] | None:
    """What brings usage up to this revision. None if only the stream knows where an earlier one stands.

    `customer` is that of the next version, among whose names a deleted one is looked for.
    """
    if event.content:
        if _counted_revision(store, event, event.content) >= event.revision:
            return []
        return [Change(None, event)] if event.revision == 1 else None
    if event.written + STREAM_LIFE < store.clock.now():
        return []
    if not (place := _place_before_delete(store, event, customer)):
        return None
    nothing_to_skip = event.revision == 2 and not event.ever_priced
    if nothing_to_skip or _counted_revision(store, event, place) >= event.revision - 1:
        return [Change(place, event)]
    return None


def _place_before_delete(store: Store, stub: Event, customer: str) -> Content | None:
    if not stub.left:
        return None
    left_by, timestamp = stub.left
    names = account_of(store, stub.identity.workspace, customer).names
    return next((Content(name, timestamp, "") for name in names if fingerprint(name) == left_by), None)


def _counted_revision(store: Store, event: Event, place: Content) -> int:
    identity = event.identity
    series = Series(identity.workspace, identity.event_type, place.customer)
    name = place_of(place.timestamp, identity.record_id)
    row = until_whole(store, lambda: snapshots_of(store, [series])[0].stored_at([name])).get(name)
    return row.revision if row else 0
