"""Meters: immutable ways of measuring events, each named by its content. Pure."""

import builtins
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from meterline.base.values import exact_json
from meterline.base.values.fields import Model, Number, Scalar
from meterline.base.values.ids import fingerprint
from meterline.base.values.numbers import EXACT, as_decimal, ends, nearest_fraction, numeric
from meterline.metering.events import Content
from meterline.metering.events.schema import record_id
from meterline.metering.meters import expressions, folds
from meterline.metering.meters.distinct import Distinct, values_in
from meterline.metering.meters.expression_syntax import Property, parse
from meterline.metering.meters.filters import Where
from meterline.metering.meters.folds import EMPTY, AnyOperation, Operation, State

__all__ = ["EMPTY", "EVERY_EVENT", "EventFee", "Meter", "Operation", "State"]


class EventFee(Model):
    """A charge on each event: a percentage of its value, plus a fixed part, within a floor and a cap."""

    percentage: Number
    fixed: Number
    floor: Number | None = None
    cap: Number | None = None

    def on(self, value: Decimal, caps_refunds: bool = True) -> Decimal:
        """A refund, which is a negative value, gives back no more than its payment can have cost."""
        fee = EXACT.add(EXACT.multiply(value, self.percentage).scaleb(-2, EXACT), self.fixed)
        fee = fee if self.floor is None else max(fee, self.floor)
        if self.cap is None:
            return fee
        return min(max(fee, self.cap.copy_negate()) if caps_refunds else fee, self.cap)


class Meter(Model):
    operation: AnyOperation = "count"
    property: str | None = None
    expression: str | None = None
    """In place of `property`, in its one spelling."""
    where: Where = Where()
    also: Where | None = None
    unless: tuple[Where, ...] = ()
    """With `also`, narrows the meter to one price group."""
    fee: EventFee | None = None
    """Add up each event's fee in place of its value."""
    corrected: bool = False
    """Calculates in fractions, and caps refunds. Release 0.2.0 did neither, so where that makes a difference
    this gives the meter another name, and the buckets that it has left are not taken for today's."""

    @cached_property
    def id(self) -> str:
        # Defaults are left out, so that a field added later does not rename every meter.
        fields = self.model_dump(exclude_defaults=True, exclude={"unless"})
        if self.unless:
            fields["unless"] = [exact_json.Verbatim(each.text) for each in self.unless]
        return fingerprint(exact_json.canonical(fields), length=12)

    @cached_property
    def is_plain(self) -> bool:
        """A count of all events. Every bucket holds that already, so there is nothing to build."""
        return self.operation == "count" and not (self.where.fields or self.also or self.unless)

    @cached_property
    def is_unique_count(self) -> bool:
        return self.operation == "unique_count"

    @cached_property
    def has_quotients(self) -> bool:
        """Whether an event's value may have been rounded."""
        is_number = self.operation not in ("unique_count", "value_count")
        return is_number and bool(self.expression and expressions.may_not_end(parse(self.expression)))

    @builtins.property
    def kept(self) -> "Meter":
        """What buckets keep for it. Not cached, as comparing two meters that hold themselves never ends."""
        return self._counting_values if self.is_unique_count else self

    @cached_property
    def _counting_values(self) -> "Meter":
        return self.model_copy(update={"operation": "value_count"})

    @cached_property
    def filters(self) -> tuple[Where, ...]:
        return tuple(each for each in (self.where, self.also, *self.unless) if each and each.fields)

    def matches(self, content: Content) -> bool:
        if not self.where.matches(content) or (self.also and not self.also.matches(content)):
            return False
        return not (self.unless and any(each.matches(content) for each in self.unless))

    def measure(self, content: Content) -> State:
        """The state of one event."""
        if not self.matches(content):
            return folds.PASSED_OVER
        if self.operation == "count":
            return folds.COUNTED
        if self.operation in ("unique_count", "value_count"):
            if (values := self.values_of(content)) is None:
                return folds.INVALID
            distinct = Distinct.of(dict.fromkeys(values, 1)) if self.is_unique_count else None
            return State(1, 1, 0, Decimal(len(values)), distinct=distinct)
        number = numeric(self._found_in(content))
        if number is None:
            return folds.INVALID
        if self.operation == "latest":
            return State(1, 1, 0, number, 1, content.timestamp, record_id(content.record["id"]))
        if self.operation in folds.PICKING:
            return State(1, 1, 0, number, 1)
        return State(1, 1, 0, self.fee.on(number, self.corrected) if self.fee else number)

    def unreadable(self, content: Content) -> str | None:
        """A property that leaves the event without a value, though it is there."""
        if self.is_unique_count or not self.measure(content).invalid:
            return None
        source = parse(self.expression) if self.expression else Property(self.property or "")
        return next(expressions.unreadable(source, content.record), None)

    def values_of(self, content: Content) -> list[str] | None:
        found = self._found_in(content)
        return None if found is None else values_in(found)

    def _found_in(self, content: Content) -> Scalar | list[Scalar]:
        if not self.expression:
            return content.record.get(self.property or "")
        if names := expressions.alternatives(self.expression):
            return next((each for each in map(content.record.get, names) if each is not None), None)
        return expressions.value_of(self.expression, content.record, self.corrected)

    def merge(self, a: State, b: State) -> State:
        return folds.merge(self.operation, a, b)

    def remove(self, whole: State, part: State) -> State | None:
        return folds.remove(self.operation, whole, part)

    def result(self, state: State) -> Decimal:
        if self.has_quotients and state.matched > 1 and ends(exact := self.exact(state)):
            return as_decimal(exact)
        return folds.result(self.operation, state)

    def exact(self, state: State) -> Fraction:
        """The result, also where its digits never end."""
        if self.operation == "count":
            return Fraction(state.matched)
        value = nearest_fraction(state.value) if self.has_quotients else Fraction(state.value)
        return value / (state.matched - state.invalid or 1) if self.operation == "average" else value


EVERY_EVENT = Meter()
