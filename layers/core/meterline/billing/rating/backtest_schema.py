"""The request and reply of a backtest."""

import base64
from typing import Annotated, Self

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from meterline.base.errors import Refused
from meterline.base.values.currencies import Currency
from meterline.base.values.fields import Identifier, Instant, Model, Total
from meterline.billing.prices.tiers import Bounds, Prices
from meterline.billing.products.schema import ProductId


class Totals(Model):
    customers: int = 0
    skipped: int = 0
    """Customers that are billed in another currency."""
    current_amount: int = 0
    candidate_amount: int = 0
    difference: int = 0


class Position(Model):
    after: str = ""
    total: Totals = Totals()


def _position(text: object) -> Position:
    try:
        return Position.model_validate_json(base64.urlsafe_b64decode(str(text)))
    except ValueError:
        raise Refused("is not a cursor; pass the next_cursor of the previous page") from None


class BacktestRequest(Bounds):
    product_id: ProductId
    prices: Prices
    start_date: Instant
    end_date: Instant
    currency: Currency | None = None
    price_configuration_id: Identifier | None = None
    """Replace only this configuration's tiers. Without it, the candidate prices all of the usage."""
    take: int = Field(1000, ge=1, le=1000)
    cursor: Annotated[Position, PlainValidator(_position), WithJsonSchema({"type": "string"})] = Position()

    @model_validator(mode="after")
    def _dates_are_in_order(self) -> Self:
        if self.start_date >= self.end_date:
            raise Refused("must be after start_date", "end_date")
        return self


class CustomerComparison(Model):
    customer_id: str
    name: str | None
    registered: bool
    subscription_id: str | None
    """None if the customer has no subscription to the product, so that the catalogue's price is used."""
    quantity: Total
    current_amount: int
    candidate_amount: int
    difference: int


class Backtest(Model):
    data: list[CustomerComparison]
    total: Totals
    """Of this page and those before it."""
    currency: str
    currency_decimals: int
    has_more: bool
    next_cursor: str | None
