"""Creates, reads, changes and deletes aggregators."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.billing.limits.aggregators import refuse_if_limited
from meterline.billing.subscriptions.limits import can_be_limited
from meterline.billing.subscriptions.unused_meters import making_room
from meterline.metering.aggregators import (
    AGGREGATOR,
    AggregatorFields,
    AggregatorReply,
    AggregatorsQuery,
    repository,
)
from meterline.metering.aggregators.preview import AggregatorTrial, Measured, measured

handler = Api()


@handler.route("POST", "/v1/aggregators", Scope.ADMIN, status=201)
def create_aggregator(request: Request, body: AggregatorFields) -> Planned[AggregatorReply]:
    """Create an aggregator. It covers past events too."""
    return making_room(repository.creating, request.store, request.workspace, body)


@handler.route("POST", "/v1/aggregators/preview", Scope.READ)
def preview_aggregator(request: Request, body: AggregatorTrial) -> list[Measured]:
    """What an aggregator would make of each of some records. Nothing is stored."""
    return measured(body)


@handler.route("GET", "/v1/aggregators", Scope.READ)
def list_aggregators(request: Request, query: AggregatorsQuery) -> Listing[AggregatorReply]:
    """List aggregators, oldest first."""
    store, workspace = request.store, request.workspace
    return page_of(
        filter(query.admits, repository.every(store, workspace)),
        query,
        lambda each: repository.shown(store, workspace, each),
    )


@handler.route("GET", "/v1/aggregators/{id}", Scope.READ)
def get_aggregator(request: Request) -> AggregatorReply:
    """Get an aggregator."""
    aggregator = repository.get(request.store, request.workspace, request.id_of(AGGREGATOR))
    return repository.shown(request.store, request.workspace, aggregator)


@handler.route("PUT", "/v1/aggregators/{id}", Scope.ADMIN)
def update_aggregator(request: Request, body: Changes[AggregatorFields]) -> Planned[AggregatorReply]:
    """Change the fields that are given. A new filter or operation covers past events too."""
    store, workspace = request.store, request.workspace
    plan = making_room(repository.updating, store, workspace, request.id_of(AGGREGATOR), body)
    if not can_be_limited(plan.result):
        refuse_if_limited(store, workspace, plan.result.id, f"make it a metered {plan.result.operation}")
    return plan


@handler.route("DELETE", "/v1/aggregators/{id}", Scope.ADMIN, status=204)
def delete_aggregator(request: Request) -> Planned[None]:
    """Delete an aggregator that no product or limit uses. Its events stay."""
    aggregator_id = request.id_of(AGGREGATOR)
    plan = repository.deleting(request.store, request.workspace, aggregator_id)
    refuse_if_limited(request.store, request.workspace, aggregator_id, "delete it")
    return plan
