"""Storing one event, with a single conditional write."""

from meterline.events import Incoming, Status
from meterline.storage import Clause, ConditionFailed, Store, Update


def ingest(store: Store, event: Incoming) -> Status:
    timestamp = event.content.timestamp
    replaces = (
        (Clause("ts", "absent"),),
        (Clause("ts", "<", timestamp),),
        (Clause("ts", "=", timestamp), Clause("digest", "<>", event.digest)),
    )
    attributes = {**event.attributes, "written": store.clock.now()}
    try:
        before = store.update(Update(event.identity.key, attributes, "revision", replaces))
    except ConditionFailed as failed:
        before = failed.current
    return event.status_over(before)
