"""Points on a price curve."""

from decimal import Decimal
from fractions import Fraction
from functools import reduce
from typing import Self

from pydantic import Field, model_validator

from meterline.base.errors import Refused
from meterline.base.values.fields import Model, Number, Total
from meterline.base.values.numbers import EXACT, ZERO
from meterline.billing.prices.formula import TierAmount, Use, acting_bound, price
from meterline.billing.prices.tiers import Bounds, Prices


class PreviewRequest(Bounds):
    prices: Prices
    quantities: tuple[Number, ...] | None = Field(None, max_length=500)
    events: tuple[Number, ...] | None = Field(None, max_length=10_000)

    @model_validator(mode="after")
    def _one_kind_of_usage(self) -> Self:
        if (self.quantities is None) == (self.events is None):
            raise Refused("give either quantities or events", "quantities")
        return self


class Point(Model):
    quantity: Total
    amount: int
    amount_exact: str
    tiers: list[TierAmount]


class Preview(Model):
    points: list[Point]


def preview(request: PreviewRequest) -> Preview:
    committed = None if request.min_committed_count is None else Fraction(request.min_committed_count)

    def point(events: tuple[Decimal, ...]) -> Point:
        quantity, fee = reduce(EXACT.add, events, ZERO), request.prices[0].event_fee
        fees = reduce(EXACT.add, map(fee.on, events), ZERO) if fee else ZERO
        priced = price(request.prices, [Use(Fraction(quantity), Fraction(fees), committed)])
        priced = priced.within(acting_bound(request, priced.exact))
        return Point(
            quantity=quantity, amount=priced.amount, amount_exact=priced.amount_exact, tiers=priced.tiers
        )

    if request.events is not None:
        return Preview(points=[point(request.events)])
    # For per-event terms, a quantity stands for one event of that size.
    return Preview(points=[point((quantity,) if quantity else ()) for quantity in request.quantities or ()])
