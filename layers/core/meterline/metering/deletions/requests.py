"""Starting a deletion, and saying how it stands."""

from contextlib import suppress
from typing import Literal

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.http.idempotency import step_once
from meterline.base.storage import Planned, Store, put
from meterline.base.values.fields import Model, Timestamp
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.metering.customers.accounts import account_of
from meterline.metering.deletions import (
    DELETION_JOBS,
    DELETIONS,
    ID_PREFIX,
    Job,
    Match,
    Obstacle,
    StoredDeletion,
    job_name,
    work,
)
from meterline.metering.deletions.traces import Eraser
from meterline.metering.events.delete import Deletion
from meterline.metering.rollup.lag import lag_seconds

_REQUEST_TIME = 8 * SECOND


class DeletionStatus(Model):
    id: str
    status: Literal["running", "completed"]
    waiting_for: Obstacle | None
    matching: Literal["customer_id", "event_type", "all"]
    customer_id: str | None
    customer_names: tuple[str, ...] | None
    event_type: str | None
    events_deleted: int
    requested_at: Timestamp
    completed_at: Timestamp | None


def start(
    store: Store, workspace: str, asked: Deletion, retry_key: str | None, erase_copies: Eraser
) -> DeletionStatus:
    assert asked.matching != "record_ids"
    now = store.clock.now()
    match = Match(
        id=new_id(ID_PREFIX, now),
        workspace=workspace,
        matching=asked.matching,
        customer_id=asked.customer_id,
        names=account_of(store, workspace, asked.customer_id).names if asked.customer_id else None,
        event_type=asked.event_type,
        requested=now,
    )
    job, key = Job(match=match), DELETIONS.key(workspace, match.id)
    writes = [put(key, StoredDeletion(match=match)), DELETION_JOBS.queueing(job)]
    # A transaction whose reply was lost fails its own conditions when it is sent again.
    begun = step_once(store, retry_key, "job", lambda: Planned([] if store.get(key) else writes, match.id))
    if begun != match.id:
        return status(store, workspace, begun)
    # From here on the job will be done, so the caller has to learn its id whatever else fails.
    with suppress(Unavailable):
        if not lag_seconds(store):
            work.advance(store.within(_REQUEST_TIME), job, erase_copies)
    with suppress(Unavailable):
        return status(store, workspace, match.id)
    return _shown(match, 0, None, None)


def status(store: Store, workspace: str, deletion_id: str) -> DeletionStatus:
    if job := DELETION_JOBS.find(store, job_name(workspace, deletion_id)):
        return _shown(job.value.match, job.value.deleted, job.value.waiting_for, None)
    deletion = DELETIONS.get(store, workspace, deletion_id).value
    return _shown(deletion.match, deletion.deleted, None, deletion.completed)


def _shown(match: Match, deleted: int, waiting_for: Obstacle | None, completed: int | None) -> DeletionStatus:
    return DeletionStatus(
        id=match.id,
        status="completed" if completed else "running",
        waiting_for=waiting_for,
        matching=match.matching,
        customer_id=match.customer_id,
        customer_names=match.names,
        event_type=match.event_type,
        events_deleted=deleted,
        requested_at=iso(match.requested),
        completed_at=iso(completed) if completed else None,
    )
