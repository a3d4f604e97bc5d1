"""Credits as a client writes and reads them."""

from collections.abc import Iterable
from heapq import nlargest
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from meterline.base.errors import Refused
from meterline.base.http.filters import Kind
from meterline.base.http.lists import Paging
from meterline.base.values.fields import (
    Identifier,
    Label,
    Model,
    NotNegative,
    Positive,
    Strict,
    Timestamp,
    Total,
)
from meterline.base.values.instants import LATEST, iso
from meterline.base.values.numbers import ZERO
from meterline.base.values.zones import LocalTime
from meterline.billing.credits.burn_down import DEFAULT_PRIORITY, Grant
from meterline.billing.credits.standing import Standing
from meterline.billing.products.schema import PRODUCT, ProductId
from meterline.metering.customers.repository import Customer

MAX_SKIP = 10_000

TransactionType = Literal["topup", "usage", "expiration"]


def _unsupported(value: object) -> None:
    if value is not None:
        raise Refused("is not supported; leave it out")


Unsupported = Annotated[None, BeforeValidator(_unsupported)]


class GrantReply(Model):
    id: str
    credit_count: Total
    remaining: Total
    """Zero while it is not usable."""
    priority: int
    effective_at: Timestamp
    expires_at: Timestamp | None = None
    subscription_id: str | None = None


class _Settings(Strict):
    name: Label | None = None
    low_count_threshold: NotNegative | None = None
    starts_at: LocalTime | None = None
    """Usage before this draws nothing."""
    auto_topup: Unsupported = None


class Opening(_Settings):
    product_id: ProductId
    current_balance: NotNegative = ZERO
    """A first grant, from `starts_at`."""


class BalanceChanges(_Settings):
    ignored = frozenset(
        {"product_id", "customer_id", "external_id", "last_refreshed_at", "created_at", "updated_at"}
    )

    current_balance: Total | None = Field(None, json_schema_extra={"readOnly": True})
    grants: list[GrantReply] | None = Field(None, json_schema_extra={"readOnly": True})


class TopUp(Strict):
    credit_count: Positive
    expires_at: LocalTime | None = None
    effective_at: LocalTime | None = None
    priority: int = Field(DEFAULT_PRIORITY, ge=0, le=1_000_000)
    """The lowest is drawn on first."""


class Expiry(Strict):
    expires_at: LocalTime | None


class ManualDraw(Strict):
    usage_retained: Positive
    event_id: Identifier | None = None
    """Makes a repeat change nothing."""


class BalanceQuery(Model):
    at: LocalTime | None = None


class BalancesQuery(BalanceQuery, Paging):
    filterable = {
        "product_id": Kind.WORD,
        "name": Kind.NAME,
        "created_at": Kind.TIME,
        "updated_at": Kind.TIME,
    }
    coded = {"product_id": PRODUCT}


class TransactionsQuery(Paging):
    skip: int = Field(0, ge=0, le=MAX_SKIP)
    type: TransactionType | None = None


class BalanceSummary(Model):
    product_id: str
    customer_id: str
    external_id: str | None
    name: str | None
    current_balance: Total
    low_count_threshold: Total | None
    starts_at: Timestamp | None
    """Null while nothing draws on it, as a subscription has opened it and granted nothing."""
    auto_topup: None = None
    last_refreshed_at: Timestamp
    created_at: Timestamp
    updated_at: Timestamp


class BalanceReply(BalanceSummary):
    grants: list[GrantReply]


class Transaction(Model):
    id: str
    product_id: str
    customer_id: str
    type: TransactionType
    source: Literal["api", "system"]
    credit_count: Total
    balance_after: Total
    event_id: str | None = None
    expires_at: Timestamp | None = None
    subscription_id: str | None = None
    created_at: Timestamp
    """When it takes effect."""
    updated_at: Timestamp


class Remaining(Model):
    product_id: str
    current_balance: Total


def remaining(standings: Iterable[Standing]) -> list[Remaining]:
    return [
        Remaining(product_id=each.balance.product_id, current_balance=each.current.balance)
        for each in standings
    ]


def expiry_of(grant: Grant) -> str | None:
    return None if grant.expires_at == LATEST else iso(grant.expires_at)


def shown(customer: Customer, standing: Standing, at: int | None = None, expired: int = 0) -> BalanceReply:
    """Allowances show once they have begun. Of those that have expired, only so many of the latest do."""
    balance, outcome = standing.balance, standing.current if at is None else standing.at(at)
    instant, every = standing.now if at is None else at, standing.all_grants
    grants, past = [], []
    for each in every.between(every.back_from(instant, expired), instant):
        if not each.subscription_id or each.effective_at <= instant < each.expires_at:
            grants.append(each)
        elif each.effective_at <= instant:
            past.append(each)
    grants += nlargest(expired, past, key=lambda each: (each.expires_at, each.id))
    return BalanceReply(
        product_id=balance.product_id,
        customer_id=customer.id,
        external_id=customer.external_id,
        name=balance.name,
        current_balance=outcome.balance,
        low_count_threshold=balance.low_count_threshold,
        starts_at=None if standing.starts_at == LATEST else iso(standing.starts_at),
        grants=[
            GrantReply(
                id=each.id,
                credit_count=each.credit_count,
                remaining=outcome.remaining.get(each.id, ZERO),
                priority=each.priority,
                effective_at=iso(each.effective_at),
                expires_at=expiry_of(each),
                subscription_id=each.subscription_id,
            )
            for each in sorted(grants, key=lambda each: (each.effective_at, each.id))
        ],
        last_refreshed_at=iso(standing.now),
        created_at=balance.created_at,
        updated_at=balance.updated_at,
    )
