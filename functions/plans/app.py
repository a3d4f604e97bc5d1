"""Creates, reads, changes and deletes plans, and starts their migrations."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing, Paging
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.billing.migrations import repository as migrations
from meterline.billing.migrations.schema import (
    MigrationFields,
    MigrationQuery,
    MigrationReply,
    MigrationSummary,
)
from meterline.billing.plans import repository as plans
from meterline.billing.plans.schema import PlanFields, PlanReply, PlansQuery
from meterline.billing.subscriptions.schema import PLAN

handler = Api()


@handler.route("POST", "/v1/plans", Scope.ADMIN, status=201)
def create_plan(request: Request, body: PlanFields) -> Planned[PlanReply]:
    """Create a plan."""
    return plans.creating(request.store, request.workspace, body)


@handler.route("GET", "/v1/plans", Scope.READ)
def list_plans(request: Request, query: PlansQuery) -> Listing[PlanReply]:
    """List plans, oldest first."""
    return plans.listed(request.store, request.workspace, query)


@handler.route("GET", "/v1/plans/{id}", Scope.READ)
def get_plan(request: Request) -> PlanReply:
    """Get a plan."""
    return plans.shown(request.store, request.workspace, request.id_of(PLAN))


@handler.route("PUT", "/v1/plans/{id}", Scope.ADMIN)
def update_plan(request: Request, body: Changes[PlanFields]) -> Planned[PlanReply]:
    """Change the fields that are given. Subscribers keep their version until they are moved."""
    return plans.updating(request.store, request.workspace, request.id_of(PLAN), body)


@handler.route("PUT", "/v1/plans/{id}/archive", Scope.ADMIN)
def archive_plan(request: Request) -> Planned[PlanReply]:
    """Stop selling a plan. Its subscribers go on."""
    changes = Changes(PlanFields, {"status": "archived"})
    return plans.updating(request.store, request.workspace, request.id_of(PLAN), changes)


@handler.route("PUT", "/v1/plans/{id}/unarchive", Scope.ADMIN)
def unarchive_plan(request: Request) -> Planned[PlanReply]:
    """Sell a plan again."""
    changes = Changes(PlanFields, {"status": "active"})
    return plans.updating(request.store, request.workspace, request.id_of(PLAN), changes)


@handler.route("DELETE", "/v1/plans/{id}", Scope.ADMIN, status=204)
def delete_plan(request: Request) -> Planned[None]:
    """Delete a plan that no subscription has had."""
    return plans.deleting(request.store, request.workspace, request.id_of(PLAN))


@handler.route("POST", "/v1/plans/{id}/migrations", Scope.ADMIN, status=202)
def start_migration(request: Request, body: MigrationFields | None) -> Planned[MigrationReply]:
    """Start a job that moves the plan's subscribers to its present version."""
    return migrations.starting(
        request.store, request.workspace, request.id_of(PLAN), body or MigrationFields()
    )


@handler.route("GET", "/v1/plans/{id}/migrations", Scope.READ)
def list_migrations(request: Request, query: Paging) -> Listing[MigrationSummary]:
    """List a plan's migrations, oldest first."""
    return migrations.listed(request.store, request.workspace, request.id_of(PLAN), query)


@handler.route("GET", "/v1/plans/{id}/migrations/{migration_id}", Scope.READ)
def get_migration(request: Request, query: MigrationQuery) -> MigrationReply:
    """How far a migration has come, whom it has left, and in a dry run what each would have paid."""
    plan_id, migration_id = request.id_of(PLAN), request.path("migration_id")
    return migrations.shown(request.store, request.workspace, plan_id, migration_id, query)
