"""Aggregators: a workspace's named views of its usage. Each points at a meter."""

from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from meterline.base.errors import Refused
from meterline.base.http.filters import STAMPED, Kind
from meterline.base.http.lists import Paging
from meterline.base.values import exact_json
from meterline.base.values.calendar import ALL_TIME, Span, Unit, calendar_period
from meterline.base.values.codes import Code, or_code
from meterline.base.values.fields import (
    Identifier,
    Label,
    Model,
    Number,
    Paragraph,
    Strict,
    Timestamp,
    is_unset,
)
from meterline.base.values.ids import fingerprint
from meterline.base.values.numbers import ZERO
from meterline.metering.meters import EventFee, Meter, Operation, State
from meterline.metering.meters.expression_syntax import Property, parse, spelling
from meterline.metering.meters.expressions import Expression, needs_fractions
from meterline.metering.meters.filters import COMPARISONS, Filter, Where
from meterline.metering.meters.groups import MAX_VALUES

MAX_THRESHOLDS = 20
AGGREGATOR = "agg"
"""The prefix of their ids."""

AggregatorId = Annotated[Identifier, or_code(AGGREGATOR)]


class Threshold(Strict):
    ignored = frozenset({"created_at", "updated_at"})

    id: Identifier | None = None
    name: Label | None = None
    threshold_value: Number
    comparison_operator: Literal["gte", "gt", "lte", "lt"] = "gte"

    def holds(self, total: Decimal) -> bool:
        return COMPARISONS[self.comparison_operator](total, self.threshold_value)


class Slice(Model):
    """The part of an aggregator's events that one price applies to."""

    group_id: str | None = None
    also: Where | None = None
    unless: tuple[Where, ...] = ()
    fee: EventFee | None = None


class AggregatorFields(Strict):
    """What a client may set."""

    ignored = frozenset({"id", "created_at", "updated_at", "status"})

    code: Code | None = Field(None, exclude_if=is_unset)
    name: Label | None = None
    description: Paragraph | None = None
    unit_name: Label | None = None
    entity: Identifier
    operation: Operation
    property: Identifier | None = None
    expression: Expression | None = Field(None, exclude_if=is_unset)
    """In place of `property`."""
    type: Literal["metered", "licensed"] = "metered"
    where: Filter = Where()
    allow_negative_values: bool = False
    aggregate_on_customers_enabled: bool = False
    default_interval_count: int | None = Field(None, ge=1, le=1000)
    default_interval_period: Unit | None = None
    exposed_event_keys: tuple[Identifier, ...] = Field((), max_length=100)
    custom_event_name: Label | None = None
    thresholds: tuple[Threshold, ...] = Field((), max_length=MAX_THRESHOLDS)

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.operation != "count" and self.property is None and self.expression is None:
            raise Refused(f"is required for the {self.operation} operation, or else expression", "property")
        if self.expression and self.operation == "count":
            raise Refused("has no use in a count; remove it, or choose sum", "expression")
        if self.expression and self.property:
            raise Refused("takes the place of property; give only one of them", "expression")
        if self.operation == "unique_count" and any(
            each.threshold_value >= MAX_VALUES for each in self.thresholds
        ):
            raise Refused(f"must be below {MAX_VALUES:,}, where a unique count ends", "thresholds")
        ids = [threshold.id for threshold in self.thresholds if threshold.id]
        if len(set(ids)) < len(ids):
            raise Refused("holds the same id twice; give each threshold its own", "thresholds")
        return self

    def meter_of(self, part: Slice) -> Meter:
        property = None if self.operation == "count" else self.property
        return _meter(self.operation, property, self.expression, self.where, part)


class Aggregator(AggregatorFields):
    ignored = frozenset()

    id: str
    created_at: Timestamp
    updated_at: Timestamp

    @cached_property
    def meter(self) -> Meter:
        return self.meter_of(Slice())

    @cached_property
    def watch(self) -> str | None:
        """Changes whenever a threshold may come to hold without an event."""
        deciding = (self.meter.id, self.type, self.allow_negative_values, *self.period_at(0), self.thresholds)
        return fingerprint(exact_json.canonical(deciding), length=12) if self.thresholds else None

    @cached_property
    def can_draw_credits(self) -> bool:
        return self.type == "metered" and self.operation in ("count", "sum")

    def total(self, state: State) -> Decimal:
        result = self.meter.result(state)
        return result if self.allow_negative_values else max(result, ZERO)

    def quantity(self, meter: Meter, state: State) -> Fraction:
        """The total of one of its meters, for a bill."""
        return meter.exact(state) if self.allow_negative_values else max(meter.exact(state), Fraction(0))

    def period_at(self, instant: int) -> Span:
        unit = self.default_interval_period or "months"
        return calendar_period(instant, unit, self.default_interval_count or 1)

    def counted_in(self, period: Span) -> Span:
        """The timestamps of the events that count towards a period."""
        return ALL_TIME if self.type == "licensed" else period


@lru_cache(maxsize=1024)
def _meter(
    operation: Operation, property: str | None, expression: str | None, where: Where, part: Slice
) -> Meter:
    """Cached, so that a meter's name and compiled filter are worked out once."""
    corrected = bool(part.fee and part.fee.cap is not None and part.fee.floor is None)
    if expression:
        tree = parse(expression)
        corrected |= needs_fractions(tree)
        property, expression = (tree.name, None) if isinstance(tree, Property) else (None, spelling(tree))
    return Meter(
        operation=operation,
        property=property,
        expression=expression,
        where=where,
        also=part.also,
        unless=part.unless,
        fee=part.fee,
        corrected=corrected,
    )


class AggregatorsQuery(Paging):
    filterable = {
        **STAMPED,
        **dict.fromkeys(("code", "name", "description", "entity", "property"), Kind.NAME),
        **dict.fromkeys(("type", "operation"), Kind.WORD),
    }
    searched = ("id", "code", "name", "description", "entity")
    coded = {"id": AGGREGATOR}


class AggregatorReply(Aggregator):
    code: Code | None = None
    expression: Expression | None = None
    status: Literal["building", "ready"]
