"""The terms that act on all of a subscription's products together, as a client writes them. Pure."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from meterline.base.errors import Refused
from meterline.base.values.fields import Label, NotNegative, Positive, Strict
from meterline.billing.prices.periods import Interval
from meterline.billing.products.schema import ProductId
from meterline.billing.subscriptions.limits import Limits

MAX_DISCOUNTS = 5


class Discount(Strict):
    ignored = frozenset({"id", "ends_at"})

    name: Label = "Discount"
    discount_percent: Positive | None = None
    discount_amount: Positive | None = None
    """For each billing period."""
    product_ids: Annotated[tuple[ProductId, ...], Field(max_length=50)] = ()
    """Without any, it is for all products."""
    periods: int | None = Field(None, ge=1, le=1000)
    """For how many billing periods it lasts. Null is for good."""

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if (self.discount_percent is None) == (self.discount_amount is None):
            raise Refused("or else discount_amount is required; give one of them", "discount_percent")
        if (self.discount_percent or 0) > 100:
            raise Refused("must be at most 100", "discount_percent")
        if self.discount_amount and self.discount_amount != int(self.discount_amount):
            raise Refused("must be a whole number of the currency's minor unit", "discount_amount")
        if not self.name.strip():
            raise Refused("must not be empty, as it stands on the invoice", "name")
        return self


class Commitment(Strict):
    amount: Positive
    interval: Interval


class OverallTerms(Strict):
    discounts: tuple[Discount, ...] = Field((), max_length=MAX_DISCOUNTS)
    """Each acts on what the one before has left."""
    minimum_invoice_fee: NotNegative | None = None
    """The least that a billing period costs, after discounts and before tax."""
    commitment: Commitment | None = None
    """The least that a longer term costs. A shortfall is billed at its end."""
    limits: Limits = ()


OVERALL = tuple(OverallTerms.model_fields)
