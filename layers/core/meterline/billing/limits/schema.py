"""Limits as a client reads them, with how much is used."""

from fractions import Fraction

from pydantic import Field

from meterline.base.values.fields import MadeId, Model, Strict, Timestamp, Total
from meterline.base.values.instants import iso
from meterline.base.values.numbers import as_decimal
from meterline.billing.credits.schema import Remaining
from meterline.billing.limits.gauges import Gauge, Money, Seats
from meterline.billing.subscriptions.limits import Action


class LimitReply(Model):
    code: str
    subscription_id: str
    aggregator_id: str | None
    """Null in a limit on money."""
    currency: str | None
    """Of a limit on money, whose amounts are in the minor unit."""
    max: Total | None
    """The limit. Null is unlimited."""
    used: Total
    """The usage in the limit's period. For seats, the highest level from now on."""
    remaining: Total | None
    """What is left, and never below zero. Null if it is unlimited."""
    reached: bool
    action: Action
    period_start: Timestamp
    resets_at: Timestamp | None
    """The end of its period. Null for seats."""


class CustomerLimits(Model):
    allowed: bool
    """False if a `block` limit is reached, or a balance that would refuse spends is empty."""
    limits: list[LimitReply]
    balances: list[Remaining]


class LimitReached(Model):
    customer_id: str
    external_id: str | None
    subscription_id: str
    code: str
    percent: Total
    """The mark that the usage has reached."""
    used: Total
    """The usage in the limit's period."""
    max: Total
    """The limit."""
    period_start: Timestamp
    period_end: Timestamp


class ReachedQuery(Strict):
    limit: int = Field(50, ge=1, le=100)
    cursor: MadeId | None = None


class MarkedLimit(LimitReply):
    percent: Total
    """The highest mark that the usage has reached. 100 always counts as one here."""


class MarkedCustomer(Model):
    customer_id: str
    external_id: str | None
    name: str | None
    limits: list[MarkedLimit]
    """Those that are past a mark."""


class MarkedPage(Model):
    data: list[MarkedCustomer]
    has_more: bool
    next_cursor: str | None


def shown(gauge: Gauge, used: Fraction) -> LimitReply:
    limit = gauge.limit
    remaining = None if limit.max is None else max(Fraction(limit.max) - used, Fraction(0))
    return LimitReply(
        code=limit.code,
        subscription_id=gauge.subscription.id,
        aggregator_id=limit.aggregator_id,
        currency=gauge.subscription.currency if isinstance(gauge, Money) else None,
        max=limit.max,
        used=as_decimal(used),
        remaining=None if remaining is None else as_decimal(remaining),
        reached=remaining == 0,
        action=limit.action,
        period_start=iso(gauge.period.start),
        resets_at=None if isinstance(gauge, Seats) else iso(gauge.period.end),
    )
