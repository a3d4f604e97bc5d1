"""Running a deletion's job: passes over its series, until one that follows a quiet spell finds nothing.

An event that the rollup counts within `lag.LATE` of its writing has a row by the end of that spell. One that
it counts later starts the job again, see `wakeups`. So no event is missed, however far behind a shard is.
"""

from collections.abc import Callable
from functools import partial

from meterline.base.clock import SECOND
from meterline.base.storage import Store, Write
from meterline.base.storage.documents import Planned, Stored, commit
from meterline.base.storage.store import INDEX_LAG
from meterline.metering.deletions import DELETIONS, Job, Obstacle, find_job, saving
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


def run(store: Store, name: str, erase_copies: Eraser) -> None:
    """One shift. It ends with the job complete, queued again, or waiting for the rollup or the audit."""
    if not (stored := find_job(store, name)):
        return
    job = stored.value
    if repairs.is_sealed(store) is False:
        _hand_on(store, name, partial(_resting, "audit"))
    elif job.marker is not None:
        _hand_on(store, name, partial(_awaiting_rollup, store))
    elif lag.lag_seconds(store):
        store.clock.sleep(_PAUSE)
        _hand_on(store, name, partial(_awaiting_rollup, store))
    elif (early := job.not_before - store.clock.now()) > 0:
        store.clock.sleep(min(early, _PAUSE))
        _hand_on(store, name, _queueing)
    elif _has_backlog(store, job):
        store.clock.sleep(_PAUSE)
        _hand_on(store, name, _queueing)
    else:
        advance(store, job, erase_copies)
        _hand_on(store, name, partial(_ending_shift, store, job))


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
    stored = find_job(store, name)
    if not stored or stored.value.marker is not None or stored.value.not_before > store.clock.now():
        return Planned([], False)
    step = plan_step(store, stored.value, erase_copies)
    job = step.job
    if not step.ends_pass:
        return Planned([*step.stubs, saving(job, stored, wake=False)], job.deleted < most)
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
        return Planned([*step.stubs, *_resting("audit", stored, again)], False)
    # With the marker in the same transaction, no crash lets a last pass begin ahead of the stream.
    return Planned([*step.stubs, *_awaiting_rollup(store, stored, again)], False)


def _needs_audit(store: Store, job: Job) -> bool:
    """Whether a matching event may have no row."""
    match = job.match
    return repairs.needs_audit(store) or any(
        match.event_type in (None, event_key(note).sk)
        and (match.names is None or may_concern(note, match.names))
        for note in notes_of(store, match.workspace)
    )


def _hand_on(store: Store, name: str, writes: Callable[[Stored[Job], Job], list[Write]]) -> None:
    def plan() -> Planned[None]:
        stored = find_job(store, name)
        return Planned(writes(stored, stored.value) if stored else [], None)

    commit(store, plan)


def _ending_shift(store: Store, began: Job, stored: Stored[Job], job: Job) -> list[Write]:
    if job.waiting_for:
        return []
    return _awaiting_rollup(store, stored, job) if job.deleted > began.deleted else _queueing(stored, job)


def _queueing(stored: Stored[Job], job: Job) -> list[Write]:
    return [saving(job, stored, wake=True)]


def _resting(obstacle: Obstacle, stored: Stored[Job], job: Job) -> list[Write]:
    return [saving(job.model_copy(update={"waiting_for": obstacle}), stored, wake=False)]


def _awaiting_rollup(store: Store, stored: Stored[Job], job: Job) -> list[Write]:
    """A marker that is sent again keeps its number, so whichever comes through first will do."""
    now = store.clock.now()
    marked = job.model_copy(update={"marker": job.marker or now})
    return [
        *_resting("rollup", stored, marked),
        Marker.DELETION.put(job.match.job_name, job.marker or now, now),
    ]
