"""Lists and deletes events."""

from typing import Annotated

from pydantic import GetPydanticSchema

from meterline.base.auth import ANY_SCOPE, Scope
from meterline.base.errors import Invalid
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing, Paging, page_of
from meterline.base.http.replies import Reply, json_reply, json_text
from meterline.billing.products.credit_products import DRAWS
from meterline.billing.rating.erasing import erase_calculations
from meterline.metering.customers.accounts import account_of
from meterline.metering.deletions import requests
from meterline.metering.events.delete import Deletion, DeletionQuery, delete_events
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.rollup.status import RollupStatus, status
from meterline.metering.usage import event_lists

handler = Api()

CountOrJob = Annotated[int | Reply, GetPydanticSchema(lambda _, schema_of: schema_of(int))]
"""The OpenAPI file gives this as the schema of the 200, which is always a count."""


def _names(request: Request, customer: str | None) -> tuple[str, ...] | None:
    return account_of(request.store, request.workspace, customer).names if customer else None


@handler.route("GET", "/v1/events", Scope.READ)
def list_events(request: Request, query: event_lists.EventsQuery) -> event_lists.EventListing:
    """List the events of one type."""
    return event_lists.list_events(
        request.store, request.workspace, query, _names(request, query.customer_id)
    )


@handler.route("DELETE", "/v1/events", Scope.ADMIN, other_replies={202: requests.DeletionStatus})
def delete_matching_events(request: Request, body: Deletion, query: DeletionQuery) -> CountOrJob:
    """Delete events: by record id, with their count as the reply, or else as a job, with a 202."""
    if body.matching == "record_ids":
        return delete_events(request.store, request.workspace, body, _names(request, body.customer_id))
    for name in query.model_extra or ():
        raise Invalid(name[:80], "cannot narrow a delete from the query string; nothing is deleted")
    begun = requests.start(request.store, request.workspace, body, request.retry_key, erase_calculations)
    return json_reply(202, json_text(begun))


@handler.route("GET", "/v1/events/deletions/{id}", Scope.READ)
def get_deletion(request: Request) -> requests.DeletionStatus:
    """How far a delete by customer, by event type or of all events has come."""
    return requests.status(request.store, request.workspace, request.path())


@handler.route("GET", "/v1/event-types", Scope.READ)
def list_event_types(request: Request, query: Paging) -> Listing[str]:
    """List the event types that events or aggregators have named."""
    names = (item["sk"] for item in request.store.items(EVENT_TYPES.query(request.workspace)))
    return page_of((each for each in names if not each.startswith(f"{DRAWS}itm_")), query, str)


@handler.route("GET", "/v1/status", ANY_SCOPE)
def get_status(request: Request) -> RollupStatus:
    """How far usage is behind the events, and how many could not be counted."""
    return status(request.store, request.workspace)
