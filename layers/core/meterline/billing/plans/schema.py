"""Plans as a client writes and reads them, and as they are stored."""

from typing import Literal, Self

from pydantic import Field, model_validator

from meterline.base.errors import Refused
from meterline.base.http.filters import STAMPED, Kind
from meterline.base.http.lists import Paging
from meterline.base.values.codes import Code
from meterline.base.values.currencies import Currency
from meterline.base.values.fields import Label, Paragraph, Timestamp
from meterline.billing.subscriptions.overall import OverallTerms
from meterline.billing.subscriptions.schema import (
    MAX_PRODUCTS,
    PLAN,
    ItemFields,
    ItemReply,
    ItemTerms,
    check_each_once,
)


class _PlanFields(OverallTerms):
    code: Code | None = None
    name: Label
    description: Paragraph | None = None
    status: Literal["active", "archived"] = "active"


class PlanFields(_PlanFields):
    ignored = frozenset({"id", "version", "created_at", "updated_at"})

    currency: Currency | None = None
    """By default the only one that its products are priced in, or else USD."""
    products: tuple[ItemFields, ...] = Field((), max_length=MAX_PRODUCTS)

    @model_validator(mode="after")
    def _sells_something(self) -> Self:
        if not (self.products or self.limits):
            raise Refused("is required, or else limits", "products")
        check_each_once(self.products)
        return self


class _Made(_PlanFields):
    id: str
    currency: str
    version: int
    """It rises whenever its terms change, or the catalogue's prices that it uses."""
    created_at: Timestamp
    updated_at: Timestamp


class Plan(_Made):
    products: tuple[ItemTerms, ...]
    terms_of_version: str
    """A fingerprint, with the catalogue's prices."""


class PlanReply(_Made):
    products: list[ItemReply]


class PlansQuery(Paging):
    filterable = {
        **STAMPED,
        **dict.fromkeys(("code", "name", "description"), Kind.NAME),
        **dict.fromkeys(("status", "currency"), Kind.WORD),
    }
    searched = ("id", "code", "name", "description")
    coded = {"id": PLAN}

    status: Literal["active", "archived", "all", "any"] | None = None
    """By default the active ones."""
