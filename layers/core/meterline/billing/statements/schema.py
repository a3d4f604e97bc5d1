"""Statements as they are shown and stored, and the requests about them."""

from pydantic import Field

from meterline.base.http.filters import Filters, Kind
from meterline.base.http.lists import Listing, Paging
from meterline.base.values.fields import Identifier, Instant, MadeId, Model, Strict, Timestamp, Total
from meterline.base.values.zones import LocalTime, ZoneName
from meterline.billing.prices.plans import PriceGroup
from meterline.billing.prices.steps import Bound
from meterline.billing.rating.charges import ChargeLine
from meterline.metering.aggregators import Aggregator


class Adjustment(Model):
    statement_id: str
    """Of the statement that it corrects."""
    product_id: str
    product_name: str
    price_group: PriceGroup | None
    adjustment: Bound | None
    """Marks a change to the line that brought price groups to a minimum or maximum."""
    period_start: Timestamp
    period_end: Timestamp
    quantity: Total
    amount_excluding_tax: int
    tax_amount: int


class Statement(Model):
    id: str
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


class Definitions(Model):
    """The aggregators that a statement's lines were measured with."""

    aggregators: dict[str, Aggregator]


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


class Closed(Model):
    statements: list[Statement] = Field(max_length=100)
    has_more: bool
