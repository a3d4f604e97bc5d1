"""Starting migrations, and reading how far they have come. One is kept for 30 days after it has ended."""

from itertools import islice

from meterline.base.clock import DAY, SECOND
from meterline.base.errors import NotFound, quoted
from meterline.base.http.lists import Listing, Paging, page_of
from meterline.base.jobs import Jobs
from meterline.base.storage import EXPIRES, Documents, Planned, Store, put
from meterline.base.values.fields import Model
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.billing.migrations.schema import (
    MigrationComparison,
    MigrationFields,
    MigrationQuery,
    MigrationReply,
    MigrationSummary,
    Skipped,
)
from meterline.billing.plans.repository import PLANS, Present

MAX_LISTED = 1000
_KEPT = 30 * DAY


class Job(Model):
    workspace: str
    plan_id: str
    migration_id: str
    after: str = ""
    """The last subscription that has been counted."""


class Moved(Model):
    comparison: MigrationComparison | None = None


MIGRATIONS = Documents("migration", MigrationSummary)
MOVED = Documents("moved subscription", Moved)
SKIPPED = Documents("skipped subscription", Skipped)
MIGRATION_JOBS = Jobs(
    Documents("migration job", Job),
    lambda job: f"migration {job.workspace} {job.migration_id}",
    lambda job: job.workspace,
)


def owner(workspace: str, name: str) -> str:
    """Migrations belong to their plan, and notes to their migration."""
    return f"{workspace}/{name}"


def expiring(now: int, more: int = 0) -> dict[str, int]:
    return {EXPIRES: (now + _KEPT + more) // SECOND}


def starting(store: Store, workspace: str, plan_id: str, fields: MigrationFields) -> Planned[MigrationReply]:
    stored, now = PLANS.get(store, workspace, plan_id), store.clock.now()
    plan, nothing = Present.of(store, workspace, stored.value).plan, 0 if fields.dry_run else None
    migration = MigrationSummary(
        id=new_id("mig", now),
        plan_id=plan.id,
        plan_version=plan.version,
        apply_at=fields.apply_at.value if fields.apply_at else "next_period",
        dry_run=fields.dry_run,
        keep_own_terms=fields.keep_own_terms,
        currency=plan.currency,
        current_amount=nothing,
        candidate_amount=nothing,
        created_at=iso(now),
    )
    writes = [
        stored.replace(plan),
        put(MIGRATIONS.key(owner(workspace, plan.id), migration.id), migration),
        MIGRATION_JOBS.queueing(Job(workspace=workspace, plan_id=plan.id, migration_id=migration.id)),
    ]
    return Planned(writes, MigrationReply(**dict(migration)))


def listed(store: Store, workspace: str, plan_id: str, query: Paging) -> Listing[MigrationSummary]:
    found = (
        each.value
        for each in MIGRATIONS.all(store, owner(workspace, PLANS.get(store, workspace, plan_id).value.id))
    )
    return page_of(filter(query.admits, found), query, lambda each: each)


def shown(
    store: Store, workspace: str, plan_id: str, migration_id: str, query: MigrationQuery
) -> MigrationReply:
    """Both lists go by subscription, so one cursor serves them."""
    if not (stored := MIGRATIONS.find(store, owner(workspace, plan_id), migration_id)):
        raise NotFound(f"The plan has no migration {quoted(migration_id)}")
    notes, kinds = owner(workspace, migration_id), (SKIPPED, MOVED) if stored.value.dry_run else (SKIPPED,)
    pages = [
        list(islice(store.items(each.query(notes, after=query.cursor), MAX_LISTED + 1), MAX_LISTED + 1))
        for each in kinds
    ]
    last = min((each[-2]["sk"] for each in pages if len(each) > MAX_LISTED), default=None)
    skipped, *moved = ([each for each in page if not last or each["sk"] <= last] for page in pages)
    comparisons = (MOVED.parse(each).value.comparison for page in moved for each in page)
    return MigrationReply(
        **dict(stored.value),
        skipped=[SKIPPED.parse(each).value for each in skipped],
        comparisons=list(filter(None, comparisons)),
        next_cursor=last,
    )
