"""Meters: immutable ways of measuring events, each named by its content. Pure.

The state of a set of events is the merge of the states of its parts, in any order. That is what
lets buckets stand in for the rows below them.
"""

from decimal import Decimal
from functools import cached_property
from typing import Literal, NamedTuple

from meterline.events import Content
from meterline.meters.filters import Predicate, Where
from meterline.values import exact_json
from meterline.values.fields import Model
from meterline.values.ids import fingerprint
from meterline.values.numbers import EXACT, ZERO, numeric

Operation = Literal["count", "sum"]


class State(NamedTuple):
    seen: int = 0
    """Events looked at, matching or not. A bucket's state is whole when this is its event count."""
    matched: int = 0
    invalid: int = 0
    """Matching events whose property is not a number."""
    value: Decimal = ZERO


EMPTY = State()
_PASSED_OVER = State(1)
_COUNTED = State(1, 1)
_INVALID = State(1, 1, 1)


class Meter(Model):
    operation: Operation = "count"
    property: str | None = None
    where: Where = Where()

    @cached_property
    def id(self) -> str:
        # Defaults are left out, so that a field added later does not rename every meter.
        return fingerprint(exact_json.canonical(self.model_dump(exclude_defaults=True)), length=12)

    @cached_property
    def is_plain(self) -> bool:
        """A count of all events. Every bucket holds that already, so there is nothing to build."""
        return self.operation == "count" and not self.where.fields

    @cached_property
    def _matches(self) -> Predicate:
        return self.where.predicate()

    def matches(self, content: Content) -> bool:
        return self.is_plain or self._matches(content.record)

    def measure(self, content: Content) -> State:
        """The state of one event."""
        if not self.matches(content):
            return _PASSED_OVER
        if self.property is None:
            return _COUNTED
        number = numeric(content.record.get(self.property))
        return _INVALID if number is None else State(1, 1, 0, number)

    def merge(self, a: State, b: State) -> State:
        return State(
            a.seen + b.seen, a.matched + b.matched, a.invalid + b.invalid, EXACT.add(a.value, b.value)
        )

    def remove(self, whole: State, part: State) -> State:
        counts = (whole.seen - part.seen, whole.matched - part.matched, whole.invalid - part.invalid)
        return State(*counts, EXACT.subtract(whole.value, part.value))

    def result(self, state: State) -> Decimal:
        return Decimal(state.matched) if self.operation == "count" else state.value


EVERY_EVENT = Meter()
