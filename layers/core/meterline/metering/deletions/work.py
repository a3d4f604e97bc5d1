"""Running a deletion's job: passes over its series, until one that follows a quiet spell finds nothing.

An event that the rollup counts within `lag.LATE` of its writing has a row by the end of that spell. One that
it counts later starts the job again, see `wakeups`. So no event is missed, however far behind a shard is.
"""

from dataclasses import replace
from functools import partial

from meterline.base.clock import SECOND
from meterline.base.storage import Planned, Store, Stored, Write, commit
from meterline.base.storage.store import INDEX_LAG
from meterline.metering.deletions import DELETION_JOBS, DELETIONS, Job, Obstacle
from meterline.metering.deletions.steps import plan_step
from meterline.metering.deletions.traces import Eraser
from meterline.metering.rollup import lag, repairs
from meterline.metering.rollup.backlog import waiting_since
from meterline.metering.rollup.markers import Marker
from meterline.metering.rollup.set_aside import event_key, may_concern, notes_of

SHIFT_TIME = 5 * SECOND
SHIFT_EVENTS = 900
"""About one batch of the rollup. A job puts no more into the stream until its marker has come through."""

QUIET = lag.LATE + INDEX_LAG
_PAUSE = SECOND
"""A stream cannot delay a record, so a job waits in pauses, and queues behind the others after each."""
_MAX_FRUITLESS_PASSES = 3


def shift(store: Store, stored: Stored[Job], erase_copies: Eraser) -> None:
    """It ends with the job complete, queued again, or waiting for the rollup or the audit."""
    job = stored.value
    hand_on = partial(DELETION_JOBS.change, store, job.match.job_name)
    if repairs.is_sealed(store) is False:
        hand_on(partial(_resting, "audit"))
    elif job.marker is not None:
        hand_on(partial(_awaiting_rollup, store))
    elif lag.lag_seconds(store):
        store.clock.sleep(_PAUSE)
        hand_on(partial(_awaiting_rollup, store))
    elif (early := job.not_before - store.clock.now()) > 0 or _has_backlog(store, job):
        store.clock.sleep(min(early, _PAUSE) if early > 0 else _PAUSE)
        hand_on(_queueing)
    else:
        advance(store, job, erase_copies)
        hand_on(partial(_ending_shift, store, job))


def _has_backlog(store: Store, job: Job) -> bool:
    """It holds the text of events, and would copy that to calculations behind the last pass."""
    match = job.match
    waiting = waiting_since(store, match.workspace, job.not_before) if job.clean else ()
    return any(match.covers(each.event_type, each.customer, match.requested) for each in waiting)


def advance(store: Store, job: Job, erase_copies: Eraser) -> None:
    """Steps, up to the end of the pass or of a shift. Several workers may take them at once."""
    enough, most = store.clock.now() + SHIFT_TIME, job.deleted + SHIFT_EVENTS
    step = partial(_stepping, store, job.match.job_name, most, erase_copies)
    while commit(store, step) and store.clock.now() < enough:
        pass


def _stepping(store: Store, name: str, most: int, erase_copies: Eraser) -> Planned[bool]:
    """The result says whether another step may follow."""
    stored = DELETION_JOBS.find(store, name)
    if not stored or stored.value.marker is not None or stored.value.not_before > store.clock.now():
        return Planned([], False)
    step = plan_step(store, stored.value, erase_copies)
    job = step.job
    if not step.ends_pass:
        return Planned([*step.stubs, DELETION_JOBS.saving(job, stored)], job.deleted < most)
    if job.clean and not _needs_audit(store, job):
        deletion = DELETIONS.get(store, job.match.workspace, job.match.id)
        done = deletion.value.model_copy(update={"deleted": job.deleted, "completed": store.clock.now()})
        return Planned([deletion.replace(done), stored.delete()], False)
    fruitless = job.fruitless_passes + 1 if job.deleted == job.deleted_before_pass else 0
    again = Job(
        match=job.match,
        deleted=job.deleted,
        deleted_before_pass=job.deleted,
        clean=True,
        fruitless_passes=fruitless,
        not_before=store.clock.now() + QUIET,
    )
    if job.clean or fruitless > _MAX_FRUITLESS_PASSES:  # a stream record is set aside, or lost
        return Planned([*step.stubs, *_resting("audit", replace(stored, value=again))], False)
    # With the marker in the same transaction, no crash lets a last pass begin ahead of the stream.
    return Planned([*step.stubs, *_awaiting_rollup(store, replace(stored, value=again))], False)


def _needs_audit(store: Store, job: Job) -> bool:
    """Whether a matching event may have no row."""
    match = job.match
    return repairs.needs_audit(store) or any(
        match.event_type in (None, event_key(note).sk)
        and (match.names is None or may_concern(note, match.names))
        for note in notes_of(store, match.workspace)
    )


def _ending_shift(store: Store, began: Job, stored: Stored[Job]) -> list[Write]:
    if stored.value.waiting_for:
        return []
    return _awaiting_rollup(store, stored) if stored.value.deleted > began.deleted else _queueing(stored)


def _queueing(stored: Stored[Job]) -> list[Write]:
    return [DELETION_JOBS.queueing(stored.value, stored)]


def _resting(obstacle: Obstacle, stored: Stored[Job]) -> list[Write]:
    return [DELETION_JOBS.saving(stored.value.model_copy(update={"waiting_for": obstacle}), stored)]


def _awaiting_rollup(store: Store, stored: Stored[Job]) -> list[Write]:
    """A marker that is sent again keeps its number, so whichever comes through first will do."""
    job, now = stored.value, store.clock.now()
    marked = job.model_copy(update={"marker": job.marker or now, "waiting_for": "rollup"})
    return [
        DELETION_JOBS.saving(marked, stored),
        Marker.DELETION.put(job.match.job_name, job.marker or now, now),
    ]
