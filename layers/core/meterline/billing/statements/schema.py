"""Statements as they are shown and stored, and the requests about them."""

from functools import cached_property
from typing import Literal

from pydantic import Field

from meterline.base.http.filters import Filters, Kind
from meterline.base.http.lists import Listing, Paging
from meterline.base.values.fields import (
    Identifier,
    Instant,
    MadeId,
    Model,
    Strict,
    Timestamp,
    Total,
    is_unset,
)
from meterline.base.values.zones import LocalTime, ZoneName
from meterline.billing.prices.old_rules import RULES, OldAggregator
from meterline.billing.prices.periods import Interval
from meterline.billing.prices.steps import Bound
from meterline.billing.prices.tariffs import PriceGroup
from meterline.billing.rating.lines import ChargeLine, LineType
from meterline.metering.aggregators import Aggregator


class Adjustment(Model):
    """A correction to an earlier statement, or a one-off. Release 0.2.0 wrote none of the optional fields."""

    type: LineType | Literal["one_off", "waived_before"] | None = None
    statement_id: str
    """Of the statement that it corrects. Empty in a one-off, and in a preview if that one is not made yet."""
    product_id: str
    """Empty in a one-off, and for a discount, minimum or commitment."""
    product_name: str
    """For a one-off, its description."""
    price_group: PriceGroup | None
    adjustment: Bound | None
    """Marks a change to the line that brought others to a bound."""
    period_start: Timestamp
    period_end: Timestamp
    in_advance: bool = False
    discount_id: str | None = None
    quantity: Total
    unit_name: str | None = None
    amount_excluding_tax: int
    tax_amount: int
    tax_rate: Total | None = None
    taxed_before: int | None = None
    """`tax_amount` is what the amount adds to the rounded tax on this."""
    billed_before: int | None = None
    """For the same line, so far. The amount is that of `recount` less this."""
    recount: ChargeLine | None = None
    """The line as it is now. Null if it is gone."""
    waived: bool = False
    """If so, it is not in the statement's totals."""
    id: str | None = None
    description: str | None = None
    """With `id`, of a one-off."""


class StatementFields(Model):
    number: int
    subscription_id: str
    customer_id: str
    currency: str
    currency_decimals: int
    period_end: Timestamp
    closed_at: Timestamp
    tax_rate: Total | None
    """The percentage that its own lines are taxed at, also when they are adjusted."""
    lines: list[ChargeLine]
    adjustments: list[Adjustment]
    amount_excluding_tax: int
    tax_amount: int
    total_amount: int


class _Named(Model):
    id: str


class Statement(StatementFields, _Named):
    pass


class UpcomingStatement(StatementFields):
    id: None = None


class Definitions(Model):
    """The aggregators that measured a statement's lines, and the prepaid periods that it adjusts."""

    aggregators: dict[str, Aggregator]
    rules: int = 1
    prepaid: tuple[Interval, ...] = Field((), exclude_if=is_unset)
    """The intervals of the periods that it has billed in advance."""

    @cached_property
    def as_closed(self) -> dict[str, Aggregator]:
        if self.rules == RULES:
            return self.aggregators
        return {
            name: OldAggregator.model_validate(each.model_dump()) for name, each in self.aggregators.items()
        }


class StatementFilters(Filters):
    filterable = {
        "id": Kind.WORD,
        "subscription_id": Kind.WORD,
        "customer_id": Kind.NAME,
        "closed_at": Kind.TIME,
    }

    subscription_id: MadeId | None = None
    customer_id: Identifier | None = None
    closed_at__gte: Instant | None = None
    closed_at__lt: Instant | None = None
    cursor: MadeId | None = None


class StatementsQuery(StatementFilters, Paging, Strict):
    ignored = frozenset({"include_total"})


class ExportQuery(StatementFilters, Strict):
    timezone: ZoneName = "UTC"


class StatementListing(Listing[Statement]):
    next_cursor: str | None


class Close(Strict):
    until: LocalTime | None = None
    """Close only the periods that have ended by then."""
    waive_adjustments: bool = False
    """List the differences of closed periods, but never bill or credit them."""


class Closed(Model):
    statements: list[Statement] = Field(max_length=100)
    has_more: bool


class Upcoming(Model):
    statements: list[UpcomingStatement] = Field(max_length=100)
    has_more: bool
