"""One shift of a migration."""

from functools import partial
from itertools import islice

from meterline.base.clock import DAY
from meterline.base.errors import ApiError, Unavailable
from meterline.base.jobs import SHIFT
from meterline.base.storage import ABSENT, Check, Planned, Store, Stored, Write, commit, put
from meterline.base.storage.read_ahead import ReadAhead
from meterline.base.telemetry import log_failure
from meterline.base.values.instants import iso
from meterline.billing.migrations.moving import moving
from meterline.billing.migrations.repository import (
    MIGRATION_JOBS,
    MIGRATIONS,
    MOVED,
    SKIPPED,
    Job,
    Moved,
    expiring,
    owner,
)
from meterline.billing.migrations.schema import MigrationSummary, Skipped
from meterline.billing.plans.repository import PLANS, subscribers
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS

TURN = SHIFT // 20
"""It then goes to the back of the stream, so other jobs wait no longer than this for it."""

_PAGE = 200

Note = Moved | Skipped | None


def shift(store: Store, stored: Stored[Job]) -> None:
    job, stop_at = stored.value, store.clock.now() + TURN
    progress = MIGRATIONS.get(store, owner(job.workspace, job.plan_id), job.migration_id)
    migration, names = (
        progress.value,
        list(islice(subscribers(store, job.workspace, job.plan_id, job.after, _PAGE), _PAGE)),
    )
    done = 0
    for name in names:
        migration = _counted(migration, commit(store, partial(_seeing_to, store, job, migration, name)))
        if (done := done + 1) < len(names) and store.clock.now() > stop_at:
            break
    now = store.clock.now()
    writes: list[Write]
    if done == len(names) < _PAGE:
        ended = migration.model_copy(update={"status": "completed", "completed_at": iso(now)})
        writes = [progress.replace(ended, **expiring(now)), stored.delete()]
    else:
        place = job.model_copy(update={"after": names[done - 1]})
        writes = [progress.replace(migration), MIGRATION_JOBS.queueing(place, stored)]
    # Whoever else has written the job has also woken it, and the next shift finds the notes.
    commit(store, lambda: (writes if MIGRATION_JOBS.find(store, stored.key.sk) == stored else [], None))


def _seeing_to(store: Store, job: Job, migration: MigrationSummary, name: str) -> Planned[Note]:
    store, workspace = ReadAhead(store), job.workspace
    notes = owner(workspace, job.migration_id)
    own = [MOVED.key(notes, name), SKIPPED.key(notes, name)]
    store.read_ahead([*own, SUBSCRIPTIONS.key(workspace, name), PLANS.key(workspace, job.plan_id)])
    if noted := MOVED.find(store, notes, name) or SKIPPED.find(store, notes, name):
        return Planned([], noted.value)
    if not (stored := SUBSCRIPTIONS.find(store, workspace, name)):
        return Planned([], None)
    # Longer than the migration itself, which ends later.
    expiry = expiring(store.clock.now(), more=7 * DAY)
    try:
        if not (move := moving(store, workspace, stored, migration)):
            return Planned([], None)
    except Unavailable:
        raise
    except ApiError as error:
        reason = str(error)
    except Exception as error:
        log_failure("A subscription could not be moved", error, subscription=name)
        reason = "Meterline failed to move it; the cause is in the function's log"
    else:
        moved = Moved(comparison=move.result)
        return Planned([*move.writes, put(own[0], moved, None, **expiry), Check(own[1], ABSENT)], moved)
    skipped = Skipped(subscription_id=name, customer_id=stored.value.customer_id, reason=reason)
    return Planned([put(own[1], skipped, None, **expiry), Check(own[0], ABSENT), stored.unchanged()], skipped)


def _counted(migration: MigrationSummary, note: Note) -> MigrationSummary:
    if isinstance(note, Skipped):
        return migration.model_copy(update={"skipped_count": migration.skipped_count + 1})
    if not note:
        return migration
    sums = {"moved": migration.moved + 1}
    if note.comparison:
        for name in ("current_amount", "candidate_amount"):
            sums[name] = getattr(migration, name) + getattr(note.comparison, name)
    return migration.model_copy(update=sums)
