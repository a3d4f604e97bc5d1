"""Listing customers, and creating many at once."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, ValidationError

from meterline.base.errors import Conflict, Invalid
from meterline.base.http.filters import STAMPED, Filters, Kind
from meterline.base.http.idempotency import step_once
from meterline.base.http.lists import Listing, Paging, page_of
from meterline.base.storage import Planned, Store
from meterline.base.values import exact_json
from meterline.base.values.fields import Identifier, MadeId, Model, as_invalid, is_unset
from meterline.metering.customers.repository import CUSTOMERS, Customer, CustomerFields, creating, find

MAX_BATCH = 50


class _CustomerFilters(Filters):
    filterable = {
        **STAMPED,
        **dict.fromkeys(("name", "external_id", "billing_email"), Kind.NAME),
        **dict.fromkeys(("currency", "status"), Kind.WORD),
    }
    searched = ("id", "name", "external_id", "billing_email")

    external_id: Identifier | None = None
    status: Literal["active", "archived", "all", "any"] | None = None
    """By default the active ones."""
    order: Literal["asc", "desc"] = "asc"
    sort: Literal["created_at"] = "created_at"


class CustomersQuery(_CustomerFilters, Paging):
    pass


class CursorQuery(_CustomerFilters):
    limit: int = Field(50, ge=1, le=100)
    cursor: MadeId | None = None
    include_total: bool = False


class CustomerPage(Model):
    data: list[Customer]
    has_more: bool
    next_cursor: str | None
    total: int | None = Field(None, exclude_if=is_unset)


def _found(
    store: Store, workspace: str, query: _CustomerFilters, after: str | None = None
) -> Iterator[Customer]:
    descending = query.order == "desc"
    if query.external_id:
        stored = find(store, workspace, query.external_id)
        found = iter([stored.value] if stored and stored.value.external_id == query.external_id else [])
    elif (ids := query.listed("id")) is not None and not after:
        named = CUSTOMERS.find_many(
            store, workspace, {each for each in ids if each.isascii() and 0 < len(each) < 64}
        )
        found = (named[each].value for each in sorted(named, reverse=descending))
    else:
        rest = CUSTOMERS.query(workspace, after=after)
        if descending:
            rest = replace(rest, between=("c", after) if after else None, descending=True)
        found = (CUSTOMERS.parse(item).value for item in store.items(rest, 100) if item["sk"] != after)
    return (each for each in found if query.has_status(each.status, "active") and query.admits(each))


def listed(store: Store, workspace: str, query: CustomersQuery) -> Listing[Customer]:
    return page_of(_found(store, workspace, query), query, lambda each: each)


def page_after(store: Store, workspace: str, query: CursorQuery) -> CustomerPage:
    found = list(islice(_found(store, workspace, query, query.cursor), query.limit + 1))
    more = len(found) > query.limit
    return CustomerPage(
        data=found[: query.limit],
        has_more=more,
        next_cursor=found[-2].id if more else None,
        total=sum(1 for _ in _found(store, workspace, query)) if query.include_total else None,
    )


class CustomerBatch(Model):
    customers: list[
        Annotated[Any, PlainValidator(lambda value: value, json_schema_input_type=CustomerFields)]
    ] = Field(min_length=1, max_length=MAX_BATCH)


class CustomerFailure(Model):
    index: int
    error: str


class CustomerBatchReply(Model):
    created: list[Customer]
    errors: list[CustomerFailure]


def create_many(
    store: Store, workspace: str, batch: CustomerBatch, retry_key: str | None
) -> CustomerBatchReply:
    """A bad one fails alone."""

    def plan(fields: CustomerFields) -> Planned[str]:
        writes, customer = creating(store, workspace, fields)
        return Planned(writes, exact_json.dumps(customer))

    created, errors = [], []
    for index, given in enumerate(batch.customers):
        try:
            fields = CustomerFields.model_validate(given)
            made = step_once(store, retry_key, str(index), partial(plan, fields))
            created.append(Customer.model_validate(exact_json.loads(made)))
        except ValidationError as error:
            errors.append(CustomerFailure(index=index, error=str(as_invalid(error, ""))))
        except (Invalid, Conflict) as error:
            errors.append(CustomerFailure(index=index, error=str(error)))
    return CustomerBatchReply(created=created, errors=errors)
