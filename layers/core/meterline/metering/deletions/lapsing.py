"""Deleting the holds whose time has passed. Each hold commits with a reminder, and a job works those off."""

from collections.abc import Generator, Iterable
from contextlib import suppress
from functools import partial

from meterline.base.auth.workspaces import Workspace
from meterline.base.errors import Unavailable
from meterline.base.jobs import SHIFT, Jobs
from meterline.base.jobs.reminders import Reminders
from meterline.base.storage import (
    Documents,
    Key,
    Put,
    Store,
    Stored,
    commit,
    partition,
)
from meterline.base.storage.items import parts_of
from meterline.base.values.fields import Model
from meterline.base.values.ids import new_id
from meterline.metering.events import Identity
from meterline.metering.events.delete import stub_of
from meterline.metering.events.holds import HELD, as_it_is
from meterline.metering.events.rewrite import next_revision


class Job(Model):
    id: str
    workspace: str
    until: int
    """Holds that were due by then lapse."""


LAPSE_JOBS = Jobs(
    Documents("lapse job", Job), lambda job: f"lapse {job.workspace}", lambda job: job.workspace
)
_HOLDS = Reminders("hold due")
_TURN = SHIFT // 4


def reminding(identity: Identity, until: int) -> Put:
    return _HOLDS.reminding(identity.workspace, partition(identity.event_type, identity.record_id), until)


def wake(store: Store, workspaces: Iterable[Workspace]) -> None:
    """For the schedule."""
    now = store.clock.now()
    with suppress(Unavailable):  # nothing else that the schedule does depends on it
        for name in (each.name for each in workspaces):
            job = Job(id=new_id("job", now), workspace=name, until=now)
            if next(_HOLDS.due(store, name, now), None):
                commit(store, partial(_queueing, store, job))


def _queueing(store: Store, job: Job) -> tuple[list[Put], None]:
    stored = LAPSE_JOBS.find(store, LAPSE_JOBS.name_of(job))
    return [
        LAPSE_JOBS.queueing(job.model_copy(update={"id": stored.value.id}) if stored else job, stored)
    ], None


def shift(store: Store, stored: Stored[Job]) -> None:
    job, stop_at = stored.value, store.clock.now() + _TURN

    def look(subject: str) -> Generator[None, None, None]:
        yield from ()  # it takes one step
        commit(store, partial(_lapsing, store, Identity(job.workspace, *parts_of(subject)).key, job.until))

    is_done = all(
        store.clock.now() < stop_at for _ in _HOLDS.attend_to(store, job.workspace, job.until, look)
    )
    # Only the schedule writes the job besides, and that wakes it again.
    LAPSE_JOBS.change(
        store,
        stored.key.sk,
        lambda now: [now.delete() if is_done and now == stored else LAPSE_JOBS.queueing(now.value, now)],
    )


def _lapsing(store: Store, key: Key, until: int) -> tuple[list[Put], None]:
    item = store.get_many([key]).get(key)
    if not (item and HELD in item and item[HELD] <= until):
        return [], None
    return [Put(key, next_revision(store, key, item, stub_of(item)).attributes, as_it_is(item))], None
