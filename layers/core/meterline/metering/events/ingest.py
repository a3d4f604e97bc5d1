"""Storing one event, with a single conditional write."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from meterline.base.storage import Clause, Condition, ConditionFailed, Key, Put, Store, Update
from meterline.metering.events import Event, Incoming, Status, event_from
from meterline.metering.events.holds import HELD, settling

MakeWay = Callable[[Store, str, Sequence[Key]], bool]
"""Given a workspace's events that a send has left as they were, says whether to store it again."""


@dataclass(frozen=True, slots=True)
class Outcome:
    status: Status
    stored: Event
    """The version that is stored now."""
    replaced: Event | None = None
    """The revision before, if this call wrote over one."""


def ingest(store: Store, event: Incoming, make_way: MakeWay | None = None) -> Outcome:
    outcome, identity = _write(store, event), event.identity
    wrote = outcome.replaced or outcome.status is Status.CREATED
    if not wrote and make_way and make_way(store, identity.workspace, [identity.key]):
        return _write(store, event)
    return outcome


def _write(store: Store, event: Incoming) -> Outcome:
    key, attributes = event.identity.key, {**event.attributes, "written": store.clock.now()}
    try:
        before = store.update(
            Update(key, attributes, "revision", _replaces(event), dropped=("between", "late", HELD))
        )
    except ConditionFailed as failed:
        if failed.current and HELD in failed.current:
            try:
                store.write(settling(key, failed.current))
            except ConditionFailed:  # it may just have lapsed
                return _write(store, event)
        return Outcome(event.status_over(failed.current), event_from(failed.current or {}))
    replaced = event_from(before) if before else None
    stored = event_from(Put(key, {**attributes, "revision": replaced.revision + 1 if replaced else 1}).item)
    return Outcome(event.status_over(before), stored, replaced)


def _replaces(event: Incoming) -> Condition:
    timestamp = event.content.timestamp
    same_time = Clause("ts", "=", timestamp)
    later_or_different = (
        (Clause("ts", "absent"),),
        (Clause("ts", "<", timestamp),),
        (same_time, Clause("digest", "<>", event.digest)),
    )
    # Asking for the price of a version that was stored without one takes a revision to hold it.
    unpriced = (same_time, Clause("pricing", "=", 0))
    return (*later_or_different, unpriced) if event.pricing else later_or_different
