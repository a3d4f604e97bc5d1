"""Creates, reads, changes, cancels and deletes subscriptions."""

from contextlib import suppress

from meterline.base.auth import Scope
from meterline.base.errors import Unavailable
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing, Paging
from meterline.base.storage import Planned, commit
from meterline.base.values.changes import Changes
from meterline.billing.credits.subscriptions import keep_allowances, within_allowances
from meterline.billing.limits.aggregators import following
from meterline.billing.plans import subscribing
from meterline.billing.rating.claims import passing_to_names
from meterline.billing.subscriptions import one_offs
from meterline.billing.subscriptions import repository as subscriptions
from meterline.billing.subscriptions.schema import (
    Cancellation,
    OneOff,
    OneOffFields,
    SubscriptionChanges,
    SubscriptionFields,
    SubscriptionReply,
    SubscriptionsQuery,
)
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.unused_meters import free_after, making_room

handler = Api()


@handler.route("POST", "/v2/subscriptions", Scope.ADMIN, status=201)
def create_subscription(request: Request, body: SubscriptionFields) -> Planned[SubscriptionReply]:
    """Subscribe a customer to a plan, or to products at the prices given or else the catalogue's."""
    store, workspace = request.store, request.workspace
    plan = making_room(subscribing.creating, store, workspace, body)
    return following(store, workspace, within_allowances(store, workspace, plan))


@handler.route("GET", "/v2/subscriptions", Scope.READ)
def list_subscriptions(request: Request, query: SubscriptionsQuery) -> Listing[SubscriptionReply]:
    """List subscriptions, oldest first."""
    return subscriptions.listed(request.store, request.workspace, query)


@handler.route("GET", "/v2/subscriptions/{id}", Scope.READ)
def get_subscription(request: Request) -> SubscriptionReply:
    """Get a subscription."""
    stored = SUBSCRIPTIONS.get(request.store, request.workspace, request.path())
    return subscriptions.shown(request.store, request.workspace, stored.value, request.store.clock.now())


@handler.route("PUT", "/v2/subscriptions/{id}", Scope.ADMIN)
def update_subscription(request: Request, body: Changes[SubscriptionChanges]) -> Planned[SubscriptionReply]:
    """Change the fields that are given. Terms change now, or from `apply_at`."""
    store, workspace = request.store, request.workspace
    plan = making_room(subscribing.updating, store, workspace, request.path(), body)
    return following(store, workspace, within_allowances(store, workspace, plan))


@handler.route("POST", "/v1/subscriptions/{id}/cancel", Scope.ADMIN)
def cancel_subscription(request: Request, body: Cancellation | None) -> Planned[SubscriptionReply]:
    """End a subscription, by default now."""
    store, workspace = request.store, request.workspace
    plan = subscriptions.cancelling(store, workspace, request.path(), body or Cancellation())
    return within_allowances(store, workspace, plan)


@handler.route("POST", "/v1/subscriptions/{id}/reinstate", Scope.ADMIN)
def reinstate_subscription(request: Request) -> Planned[SubscriptionReply]:
    """Undo a cancellation that is still ahead."""
    store, workspace = request.store, request.workspace
    return within_allowances(store, workspace, subscriptions.reinstating(store, workspace, request.path()))


@handler.route("DELETE", "/v2/subscriptions/{id}", Scope.ADMIN, status=204)
def delete_subscription(request: Request) -> None:
    """Delete a subscription. Its statements stay; what it has not closed is not billed."""
    store, workspace = request.store, request.workspace

    def plan() -> Planned[Subscription]:
        writes, deleted = subscriptions.deleting(store, workspace, request.path())
        writes = [*writes, *passing_to_names(store, workspace, deleted)]
        keep_allowances(store, workspace, deleted)
        return Planned(writes, deleted)

    deleted = commit(store, plan)
    with suppress(Unavailable):  # what is left is freed when room is needed
        free_after(store, workspace, deleted)


@handler.route("POST", "/v1/subscriptions/{id}/adjustments", Scope.ADMIN, status=201)
def add_adjustment(request: Request, body: OneOffFields) -> Planned[OneOff]:
    """Add a one-off charge, or with a negative amount a credit note, to the next statement."""
    return one_offs.adding(request.store, request.workspace, request.path(), body)


@handler.route("GET", "/v1/subscriptions/{id}/adjustments", Scope.READ)
def list_adjustments(request: Request, query: Paging) -> Listing[OneOff]:
    """List the one-off charges and credit notes that wait for a statement, oldest first."""
    return one_offs.listed(request.store, request.workspace, request.path(), query)


@handler.route("DELETE", "/v1/subscriptions/{id}/adjustments/{adjustment_id}", Scope.ADMIN, status=204)
def delete_adjustment(request: Request) -> Planned[None]:
    """Delete a one-off charge or a credit note that no statement carries yet."""
    return one_offs.deleting(request.store, request.workspace, request.path(), request.path("adjustment_id"))
