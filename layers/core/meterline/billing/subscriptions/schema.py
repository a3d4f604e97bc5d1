"""Subscriptions as a client writes and reads them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from meterline.base.errors import Refused
from meterline.base.http.filters import STAMPED, Kind
from meterline.base.http.lists import Paging
from meterline.base.values.codes import or_code
from meterline.base.values.currencies import Currency
from meterline.base.values.fields import (
    Identifier,
    Label,
    Model,
    Positive,
    Strict,
    Timestamp,
    Total,
    is_unset,
)
from meterline.base.values.instants import parse
from meterline.base.values.properties import Properties
from meterline.base.values.zones import GivenTime, LocalTime, ZoneName
from meterline.billing.prices.periods import Alignment, Interval
from meterline.billing.prices.tariffs import Rate
from meterline.billing.prices.tiers import Bounds, Incomplete, Prices
from meterline.billing.products.schema import ProductId, ProductIdInQuery
from meterline.billing.subscriptions.limits import Limit
from meterline.billing.subscriptions.overall import Commitment, Discount, OverallTerms

MAX_PRODUCTS = 12
"""So that a subscription and all that it touches fit one transaction."""

MAX_ONE_OFF = 10**15

MAX_ROLLOVER_DAYS = 3660

PLAN = "pln"
"""The prefix of their ids."""

PlanId = Annotated[Identifier, or_code(PLAN)]
Schedule = Literal["start", "end"]
Status = Literal["pending", "active", "cancelled"]

Echo = Annotated[Any, Field(json_schema_extra={"readOnly": True})]
"""Read-only. What a `GET` gave may be sent back; any other value is refused."""


class ItemTerms(Bounds):
    id: ProductId
    payment_interval: Interval | None = None
    prices: Prices | None = None
    calculation_method: Incomplete | None = None
    """For seats. Without it, the level at the period's end is billed."""
    credit_count: Positive | None = Field(None, exclude_if=is_unset)
    """For a credit product: what each period grants."""
    payment_schedule: Schedule | None = Field(None, exclude_if=is_unset)
    """`start` bills a fee, seats or credits in advance. Metered usage is always billed afterwards."""
    overage_prices: Prices | None = Field(None, exclude_if=is_unset)
    """For a credit product: the tiers for the credits that no grant covered in a period."""
    credits_expiration_in_days: int | None = Field(None, ge=1, le=MAX_ROLLOVER_DAYS, exclude_if=is_unset)
    """For a credit product: how long an allowance lasts, if not to the end of its period."""


class ItemFields(ItemTerms):
    ignored = frozenset({"name", "type", "description", "unit_name", "description_display_interval_dates"})
    only = {
        "metering_interval_type": "payment_interval",
        "bill_usage_difference": False,
        "count": 1,
    }

    refresh_prices: bool = False
    """Copy the catalogue's prices again, and keep the other terms that are not given."""
    rates: Echo = None
    expire_credits_at_end_of_period: bool | None = None
    """If it is given, false with `credits_expiration_in_days` and true without."""

    @model_validator(mode="after")
    def _credit_terms_fit(self) -> Self:
        if self.expire_credits_at_end_of_period == bool(self.credits_expiration_in_days):
            cause = "must be false with credits_expiration_in_days, and true without; leave it out"
            raise Refused(cause, "expire_credits_at_end_of_period")
        if (first := self.overage_prices and self.overage_prices[0]) and (
            first.type == "fee" or first.event_fee
        ):
            raise Refused(
                "must price each credit, so it takes no fee and no per_unit_ terms", "overage_prices"
            )
        return self

    @model_validator(mode="before")
    @classmethod
    def _price_is_one_tier(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and "price" in data):
            return data
        price, rest = data["price"], {name: value for name, value in data.items() if name != "price"}
        if price is not None and rest.get("prices") not in (None, [price]):
            raise Refused("differs from prices; give only one of them", "price")
        return rest if price is None else {**rest, "prices": [price]}

    @property
    def terms(self) -> ItemTerms:
        return ItemTerms(**{name: getattr(self, name) for name in ItemTerms.model_fields})

    def beside(self, held: ItemTerms) -> "ItemFields":
        """With the held terms where these give none, except for prices."""
        names = ItemTerms.model_fields.keys() - {"prices"}
        return self.model_copy(
            update={name: getattr(held, name) for name in names if getattr(self, name) is None}
        )


def check_each_once(products: tuple[ItemFields, ...]) -> None:
    if len({each.id for each in products}) < len(products):
        raise Refused("lists a product twice, which would charge it twice", "products")


class ContractTerms(Strict):
    """A contract that renews for ever, which is how every subscription runs until it is cancelled."""

    only = {"renew_automatically": True, "activation_strategy": "start_date"}

    @model_validator(mode="before")
    @classmethod
    def _never_ends(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        renews = data.get("renew_automatically") is True
        harmless = {"duration", "renew_for_duration"} if renews else set()
        if data.get("end_strategy") in (None, "manual", *(["duration"] if renews else [])):
            harmless.add("end_strategy")
        return {name: value for name, value in data.items() if name not in harmless and value is not None}


class SubscriptionFields(OverallTerms):
    ignored = frozenset(
        {"id", "created_at", "updated_at", "current_period_started_at", "current_period_ends_at"}
        | {"later_changes", "warnings", "own_terms"}
        | {"purchase_order", "crm_opportunity_id", "invoicing_entity_id"}
        | {"payment_method_strategy", "generate_draft_invoices", "generate_document"}
    )
    only = {
        "renew_automatically": True,
        "cancellation_strategy": "do_nothing",
        "coupons": [],
        "tax_only": False,
        "do_not_charge_subscription": False,
    }

    name: Label | None = None
    customer_id: Identifier
    currency: Currency | None = None
    timezone: ZoneName | None = None
    """By default the customer's."""
    activation_strategy: Literal["start_date"] = "start_date"
    starts_at: LocalTime | None = None
    cancel_at: LocalTime | None = None
    billing_cycle_alignment: Alignment | None = None
    adjust_closed_periods: bool | None = None
    plan_id: PlanId | None = None
    """Takes the plan's present terms, except for those that are given beside it."""
    plan_version: Echo = None
    products: tuple[ItemFields, ...] = Field((), max_length=MAX_PRODUCTS)
    custom_properties: Properties = {}
    properties: Properties = {}
    contract_terms: ContractTerms | None = None
    status: Echo = None
    pending_change: Echo = None

    @model_validator(mode="after")
    def _no_product_twice(self) -> Self:
        check_each_once(self.products)
        return self


def _apply_at(value: object) -> GivenTime:
    if value not in ("now", "next_period"):
        parse(value)
    return GivenTime(value)


ApplyAt = Annotated[GivenTime, PlainValidator(_apply_at, json_schema_input_type=str | int)]


class SubscriptionChanges(SubscriptionFields):
    apply_at: ApplyAt | None = None
    """`now`, `next_period` or a time, from which the plan, products or overall terms that are given apply."""


class OneOffFields(Strict):
    amount_excluding_tax: int = Field(ge=-MAX_ONE_OFF, le=MAX_ONE_OFF, strict=True)
    """Negative for a credit note."""
    description: Label

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if not self.amount_excluding_tax:
            raise Refused("must not be zero", "amount_excluding_tax")
        if not self.description.strip():
            raise Refused("must not be empty, as it stands on the invoice", "description")
        return self


class OneOff(Model):
    """A one-off charge or a credit note, until a statement carries it."""

    id: str
    amount_excluding_tax: int
    description: str
    created_at: Timestamp


class Cancellation(Strict):
    ignored = frozenset({"cancellation_reason", "reason"})

    cancellation_strategy: Literal["do_nothing", "end_of_period"] = "do_nothing"
    cancel_at: LocalTime | None = None
    pro_rata: bool = False


class SubscriptionsQuery(Paging):
    filterable = {
        **STAMPED,
        **dict.fromkeys(("name", "customer_id"), Kind.NAME),
        **dict.fromkeys(("status", "currency", "activation_strategy", "plan_id"), Kind.WORD),
        **dict.fromkeys(("starts_at", "cancel_at"), Kind.TIME),
    }
    searched = ("id", "name")
    coded = {"plan_id": PLAN}

    customer_id: Identifier | None = None
    product_id: ProductIdInQuery | None = None
    """Only those that hold the product now, or did when they ended."""
    status: Literal[Status, "all", "any"] | None = None


class ItemReply(ItemTerms):
    name: str
    type: str
    rates: tuple[Rate, ...]
    """The prices that apply: those given, or the catalogue's when the product was added."""


class DiscountReply(Discount):
    ignored = frozenset()

    id: str
    ends_at: Timestamp | None
    """It is for the lines that begin before this."""


class TermsReply(Model):
    products: list[ItemReply]
    discounts: list[DiscountReply] = []
    minimum_invoice_fee: Total | None = None
    commitment: Commitment | None = None
    limits: list[Limit] = []
    plan_id: str | None = None
    plan_version: int | None = None
    own_terms: list[str] = []
    """The fields in which it differs from its plan."""


class PendingChange(TermsReply):
    apply_at: Timestamp


class _Named(Model):
    id: str


class SubscriptionReply(TermsReply, _Named):
    name: str | None
    customer_id: str
    status: Status
    currency: str
    timezone: str
    activation_strategy: Literal["start_date"] = "start_date"
    starts_at: Timestamp
    cancel_at: Timestamp | None
    billing_cycle_alignment: Alignment
    adjust_closed_periods: bool
    current_period_started_at: Timestamp | None
    current_period_ends_at: Timestamp | None
    pending_change: PendingChange | None
    later_changes: list[PendingChange]
    """Those after the pending one."""
    warnings: list[str] = []
    custom_properties: Properties
    properties: Properties
    created_at: Timestamp
    updated_at: Timestamp
