"""Products and their price configurations."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from meterline.base.errors import Invalid, Refused
from meterline.base.http.filters import STAMPED, Kind
from meterline.base.http.lists import Paging
from meterline.base.storage.documents import STORING
from meterline.base.values.codes import Code, or_code
from meterline.base.values.currencies import Currency
from meterline.base.values.fields import (
    Identifier,
    Label,
    MadeId,
    Model,
    NotNegative,
    Paragraph,
    Positive,
    Strict,
    Timestamp,
    is_unset,
)
from meterline.base.values.properties import Properties
from meterline.billing.prices.periods import Interval
from meterline.billing.prices.tariffs import PriceGroup, Rate, Tariff
from meterline.billing.prices.tiers import Prices, PriceType, Tier
from meterline.metering.aggregators import AGGREGATOR, Aggregator, AggregatorFields, AggregatorId, Slice
from meterline.metering.meters.filters import Filter

MAX_CONFIGURATIONS = 50
MAX_CREDIT_AGGREGATORS = 10
PRODUCT = "itm"
"""The prefix of their ids."""

ProductId = Annotated[Identifier, or_code(PRODUCT)]
ProductIdInQuery = Annotated[MadeId, or_code(PRODUCT)]
ProductType = Literal["dynamic", "seat", "flat_fee", "credit"]


class MeteringFilter(Strict):
    id: Identifier | None = None
    """The price group's id. Read-only."""
    name: Label | None = None
    configuration: Filter


class ConfigurationFields(Strict):
    ignored = frozenset({"created_at", "updated_at"})

    id: Identifier | None = None
    """In an update of a product, keeps that configuration's ids."""
    product_id: ProductId | None = None
    currency: Currency
    billing_interval: Interval = Interval()
    type: PriceType | None = None
    prices: Prices
    metering_filter: MeteringFilter | None = None
    currency_decimals: int | None = None
    """Read-only: amounts are always in the currency's own minor unit."""
    name: Label | None = Field(None, exclude_if=is_unset)
    status: Literal["active", "archived"] = "active"
    aggregator_filter_id: Identifier | None = Field(None, exclude=True)
    """If it is given, the id of `metering_filter`."""

    @model_validator(mode="before")
    @classmethod
    def _tiers_take_the_type(cls, data: object) -> object:
        if not (isinstance(data, dict) and data.get("type") and isinstance(data.get("prices"), list)):
            return data
        typed = [
            {"type": data["type"], **tier} if isinstance(tier, dict) else tier for tier in data["prices"]
        ]
        return {**data, "prices": typed}

    @model_validator(mode="after")
    def _type_agrees(self) -> Self:
        if self.type not in (None, self.prices[0].type):
            raise Refused(
                f"is {self.type} but tier 1 is {self.prices[0].type}; types cannot be mixed", "type"
            )
        if self.aggregator_filter_id not in (None, self.metering_filter and self.metering_filter.id):
            cause = "is not this configuration's price group; give the filter itself as metering_filter"
            raise Refused(cause, "aggregator_filter_id")
        return self


class Configuration(ConfigurationFields):
    ignored = frozenset()

    id: str
    product_id: str
    currency_decimals: int

    @model_serializer(mode="wrap")
    def _readable_by_the_first_release(
        self, dump: SerializerFunctionWrapHandler, info: SerializationInfo
    ) -> Any:
        fields = dump(self)
        if info.context is STORING and self.status == "active":
            del fields["status"]
        return fields

    @property
    def rate(self) -> Rate:
        group = self.metering_filter
        return Rate(
            configuration_id=self.id,
            price_group=PriceGroup(id=group.id or "", name=group.name) if group else None,
            where=group.configuration if group else None,
            prices=self.prices,
        )


class CreditAggregator(Strict):
    aggregator_id: AggregatorId
    weight: Positive = Decimal(1)
    """The credits that each unit draws."""


class PastWeights(Model):
    until: Timestamp
    credit_aggregators: tuple[CreditAggregator, ...]


class ProductFields(Strict):
    ignored = frozenset(
        {"id", "created_at", "updated_at", "past_credit_aggregators"}
        | {
            "public_description",
            "translations",
            "accounting",
            "integrations",
        }
        | {"is_available_on_demand", "is_available_on_subscription", "description_display_interval_dates"}
    )
    only = {"is_connected_seat_item": True}

    code: Code | None = Field(None, exclude_if=is_unset)
    name: Label
    description: Paragraph | None = None
    unit_name: Label | None = None
    type: ProductType
    status: Literal["active", "archived"] = "active"
    aggregator_id: AggregatorId | None = None
    aggregator: AggregatorFields | None = Field(None, exclude=True)
    price_configurations: tuple[ConfigurationFields, ...] = Field((), max_length=MAX_CONFIGURATIONS)
    credit_aggregators: tuple[CreditAggregator, ...] = Field(
        (), max_length=MAX_CREDIT_AGGREGATORS, exclude_if=is_unset
    )
    low_credits_threshold: NotNegative | None = Field(None, exclude_if=is_unset)
    """The `low_count_threshold` that new balances take."""
    custom_properties: Properties = Field({}, exclude_if=is_unset)
    properties: Properties = Field({}, exclude_if=is_unset)

    @model_validator(mode="after")
    def _has_what_it_measures(self) -> Self:
        given = bool(self.aggregator_id) + bool(self.aggregator)
        if self.type == "flat_fee" and given:
            raise Refused("has no meaning for a flat_fee product; remove it", "aggregator_id")
        if self.type == "credit" and given:
            raise Refused("has no meaning for a credit product; give credit_aggregators", "aggregator_id")
        if self.type in ("dynamic", "seat") and given != 1:
            raise Refused(f"a {self.type} product needs either this or an inline aggregator", "aggregator_id")
        for name in ("credit_aggregators", "low_credits_threshold"):
            if self.type != "credit" and not is_unset(getattr(self, name)):
                raise Refused("applies only to a credit product; remove it", name)
        if len({each.aggregator_id for each in self.credit_aggregators}) < len(self.credit_aggregators):
            raise Refused("lists an aggregator twice, which would draw twice", "credit_aggregators")
        return self


class Product(ProductFields):
    ignored = frozenset()

    id: str
    price_configurations: tuple[Configuration, ...] = ()
    created_at: Timestamp
    updated_at: Timestamp
    past_credit_aggregators: tuple[PastWeights, ...] = Field((), exclude_if=is_unset)

    @property
    def drawing(self) -> list[str]:
        """The aggregators that draw credits, or have."""
        past = (one for each in self.past_credit_aggregators for one in each.credit_aggregators)
        return list(dict.fromkeys(each.aggregator_id for each in (*past, *self.credit_aggregators)))

    @property
    def offers(self) -> list["Offer"]:
        """The configurations that bill together: those of one currency and interval."""
        together: dict[object, list[Configuration]] = {}
        for each in (each for each in self.price_configurations if each.status == "active"):
            together.setdefault((each.currency, each.billing_interval.length), []).append(each)
        return [
            Offer(
                some[0].currency,
                some[0].billing_interval,
                Tariff(
                    rates=tuple(sorted((each.rate for each in some), key=lambda rate: rate.where is None))
                ),
            )
            for some in together.values()
        ]

    @property
    def slices(self) -> list[Slice]:
        return [each for offer in self.offers for each in offer.tariff.slices]


@dataclass(frozen=True)
class Offer:
    currency: str
    interval: Interval
    tariff: Tariff


class ProductsQuery(Paging):
    filterable = {
        **STAMPED,
        **dict.fromkeys(("code", "name", "description"), Kind.NAME),
        **dict.fromkeys(("type", "status", "aggregator_id"), Kind.WORD),
    }
    searched = ("id", "code", "name", "description")
    coded = {"id": PRODUCT, "aggregator_id": AGGREGATOR}

    status: Literal["active", "archived", "all", "any"] | None = None
    """By default the active ones."""


class ConfigurationsQuery(Paging):
    filterable = {
        **dict.fromkeys(("id", "product_id", "currency", "type", "status"), Kind.WORD),
        "name": Kind.NAME,
    }
    coded = {"product_id": PRODUCT}

    status: Literal["active", "archived", "all", "any"] | None = None
    """By default the active ones."""


def check_prices(prices: Sequence[Tier], aggregator: Aggregator | None, path: str) -> None:
    """Whether these prices can be worked out from what the product measures."""
    if aggregator is None and prices[0].type != "fee":
        raise Invalid(
            f"{path}.0.type", f"tier 1 is {prices[0].type}, but a flat_fee or credit product takes only a fee"
        )
    if aggregator and prices[0].event_fee and aggregator.operation != "sum":
        raise Invalid(
            f"{path}.0", "tier 1 has per_unit_ terms, which need an aggregator that sums a property"
        )
