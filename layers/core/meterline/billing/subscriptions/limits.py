"""A limit on usage, as a plan or a subscription has it, and what it needs of the catalogue."""

from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from meterline.base.errors import Invalid, Refused, quoted
from meterline.base.storage import Key, Store, Table, Write, partition
from meterline.base.storage.formats import wait_for_latest_format
from meterline.base.values.codes import Code
from meterline.base.values.fields import NotNegative, Positive, Strict
from meterline.billing.prices.periods import Interval
from meterline.metering.aggregators import AggregatorFields, AggregatorId
from meterline.metering.aggregators.repository import AGGREGATORS

MAX_LIMITS = 10
MAX_MARKS = 10
WHOLE_LIMIT = Decimal(100)
Action = Literal["block", "alert"]


class Limit(Strict):
    code: Code
    aggregator_id: AggregatorId | None = None
    """Without one, the limit is on money: the charges for usage and overage, before discounts and tax."""
    max: NotNegative | None = None
    """In the aggregator's units, or else in the currency's minor unit. Null is unlimited."""
    action: Action = "block"
    alert_at_percent: tuple[Positive, ...] = Field(
        (WHOLE_LIMIT,), max_length=MAX_MARKS, json_schema_extra={"default": [100]}
    )
    """The marks at which `limit.reached` is sent."""
    interval: Interval | None = None
    """By default the subscription's shortest period."""

    @model_validator(mode="after")
    def _marks_differ(self) -> Self:
        if len(set(self.alert_at_percent)) < len(self.alert_at_percent):
            raise Refused("lists a mark twice", "alert_at_percent")
        return self

    @property
    def blocks_at(self) -> Decimal | None:
        return self.max if self.action == "block" else None


def _codes_differ(limits: tuple[Limit, ...]) -> tuple[Limit, ...]:
    codes = [each.code for each in limits]
    for index, code in enumerate(codes):
        if code in codes[:index]:
            raise Refused("is also that of an earlier limit; give each its own", index, "code")
    return limits


Limits = Annotated[tuple[Limit, ...], Field(max_length=MAX_LIMITS), AfterValidator(_codes_differ)]


def can_be_limited(aggregator: AggregatorFields) -> bool:
    return aggregator.type == "licensed" or aggregator.operation in ("count", "sum")


def aggregator_ids(limits: Iterable[Limit]) -> set[str]:
    return {each.aggregator_id for each in limits if each.aggregator_id}


def holding_aggregators(
    store: Store, workspace: str, limits: Sequence[Limit], known: Collection[str]
) -> list[Write]:
    """Rewriting an aggregator fails a deletion of it that has not seen this. `known` ones need none."""
    if limits:
        wait_for_latest_format(store, "Limits")
    names = aggregator_ids(limits).difference(known)
    found = AGGREGATORS.find_many(store, workspace, names) if names else {}
    for index, name in enumerate(each.aggregator_id for each in limits):
        path = f"limits.{index}.aggregator_id"
        if name in names and name not in found:
            raise Invalid(path, f"there is no aggregator {quoted(name)}")
        if name in found and not can_be_limited(found[name].value):
            raise Invalid(path, "must be a metered count or sum, or a licensed aggregator")
    return [each.replace(each.value) for each in found.values()]


def limiting_key(workspace: str, aggregator_id: str, subscription_id: str) -> Key:
    """Notes that the subscription has had a limit on the aggregator. It may have none now."""
    return Key(Table.CONTROL, partition("limited by", workspace, aggregator_id), subscription_id)
