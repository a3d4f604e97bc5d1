"""Ingesting an event and answering with its price.

The event is stored with a mark, and whoever counts it first, this request or the stream's rollup,
stores its calculation in the same transaction.
"""

from functools import partial

from meterline.base.clock import SECOND, attempts
from meterline.base.storage import Store
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.billing.ingest.rollups import rollup_for
from meterline.billing.rating import calculations
from meterline.billing.rating.calculations import Quote
from meterline.billing.rating.simulate import STALE
from meterline.metering.events import Incoming, Status, calculation_id
from meterline.metering.events.ingest import MakeWay, Outcome, ingest
from meterline.metering.events.late import send_late
from meterline.metering.meters.registry import may_keep_past
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.pending import pending_changes


def ingest_and_price(store: Store, event: Incoming, make_way: MakeWay | None = None) -> Quote:
    identity, outcome = event.identity, ingest(store, event, make_way)
    if outcome.status is Status.STALE:
        send_late(store, [event], partial(may_keep_past, store, identity.workspace))
        return _first_result(store, event)
    name = calculation_id(identity, outcome.stored.revision)
    for _ in attempts(
        store.clock, "The event is stored, and its price waits for an earlier version", limit=16
    ):
        rollup = rollup_for(store, identity.workspace, identity.event_type)
        if (changes := _ready(store, outcome)) and (failed := rollup.apply(changes)):
            raise next(iter(failed.values()))
        if not (found := calculations.find(store, identity.workspace, name)):
            rollup.catch_up(event.content.customer, store.clock.now() + SECOND)
            found = calculations.find(store, identity.workspace, name)
        if found:
            break
    assert found
    return found


def _first_result(store: Store, event: Incoming) -> Quote:
    """For a repeat of a version that has been replaced since."""
    identity = event.identity
    for stored in calculations.of_record(store, identity.workspace, identity.record_id):
        found = stored.value
        if (found.digest, found.facts.event_type) == (event.digest, identity.event_type) and (
            found.facts.event_timestamp == iso(event.content.timestamp)
        ):
            return found
    return Quote(id=new_id("cal", store.clock.now()), result=[], reason=STALE)


def _ready(store: Store, outcome: Outcome) -> list[Change]:
    """What can be applied now. Nothing, if only the stream knows where the version before stands."""
    new, old = outcome.stored, outcome.replaced
    if old is None:
        return [Change(None, new)] if new.revision == 1 else []
    assert new.content
    earlier = pending_changes(store, old, new.content.customer)
    return [] if earlier is None else [*earlier, Change(old.content, new, old_written=old.written)]
