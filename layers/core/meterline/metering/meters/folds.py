"""The state of a set of events, and how each operation combines two. Pure.

Merging is associative and commutative, which is what lets buckets stand in for the rows below them.
"""

from decimal import Context, Decimal
from typing import Any, Literal, NamedTuple

from meterline.base.values.numbers import EXACT, MAX_DIGITS, ZERO, plain
from meterline.metering.meters.distinct import Distinct

Operation = Literal["count", "sum", "max", "min", "average", "latest", "unique_count"]
AnyOperation = Literal[Operation, "value_count"]
"""`value_count` is what buckets keep for a `unique_count`: the number of values, repeats included."""

Rank = tuple[int, str, Decimal]

PICKING = ("max", "min", "latest")
"""These keep one event's value. The others add values up."""

_AVERAGE = Context(prec=MAX_DIGITS)


class State(NamedTuple):
    seen: int = 0
    """Events looked at, matching or not. A bucket's state is whole when this is its event count."""
    matched: int = 0
    invalid: int = 0
    """Matching events whose property is not a number."""
    value: Decimal = ZERO
    ties: int = 0
    """For a picking operation, how many events have the value that was picked."""
    timestamp: int = 0
    record_id: str = ""
    """With `timestamp`, the event that `latest` picked."""
    distinct: Distinct | None = None
    """The values of a `unique_count`. `value` is their number."""


EMPTY = State()
PASSED_OVER = State(1)
COUNTED = State(1, 1)
INVALID = State(1, 1, 1)


def as_list(state: State) -> list[Any]:
    """For JSON."""
    return [*state[:3], plain(state.value), *(state[4:7] if state.ties else ())]


def from_list(listed: list[Any]) -> State:
    seen, matched, invalid, value, *rest = listed
    return State(seen, matched, invalid, Decimal(value), *rest)


def merge(operation: AnyOperation, a: State, b: State) -> State:
    counts = a.seen + b.seen, a.matched + b.matched, a.invalid + b.invalid
    if operation == "unique_count":
        return _with_values(counts, _values(a).plus(_values(b)))
    if operation not in PICKING:
        return State(*counts, EXACT.add(a.value, b.value))
    if not (a.ties and b.ties):
        picked = a if a.ties else b
    elif rank(operation, a) == rank(operation, b):
        picked = a._replace(ties=a.ties + b.ties)
    else:
        picked = a if rank(operation, a) > rank(operation, b) else b
    return State(*counts, picked.value, picked.ties, picked.timestamp, picked.record_id)


def subtract(whole: State, part: State) -> State:
    counts = whole.seen - part.seen, whole.matched - part.matched, whole.invalid - part.invalid
    if part.distinct:
        return _with_values(counts, _values(whole).minus(part.distinct))
    return State(*counts, EXACT.subtract(whole.value, part.value), distinct=whole.distinct)


def with_pick(counted: State, picked: State) -> State:
    """The counts of the one, and the value of the other."""
    return picked._replace(seen=counted.seen, matched=counted.matched, invalid=counted.invalid)


def _values(state: State) -> Distinct:
    assert state.distinct or not state.value, "Distinct counts cannot be added without their values"
    return state.distinct or Distinct.of({})


def _with_values(counts: tuple[int, int, int], distinct: Distinct) -> State:
    return State(*counts, Decimal(distinct.size), distinct=distinct)


def remove(operation: AnyOperation, whole: State, part: State) -> State | None:
    """None if the picked value goes, so that the next one has to be found among the rest."""
    if operation not in PICKING:
        return subtract(whole, part)
    seen, matched, invalid = subtract(whole, part)[:3]
    if matched == invalid:
        return State(seen, matched, invalid)
    ties = whole.ties - (part.ties if rank(operation, whole) == rank(operation, part) else 0)
    return State(seen, matched, invalid, whole.value, ties, *whole[5:]) if ties > 0 else None


def result(operation: AnyOperation, state: State) -> Decimal:
    """Zero where there is no value."""
    if operation == "count":
        return Decimal(state.matched)
    if operation == "average" and (values := state.matched - state.invalid):
        return _AVERAGE.divide(state.value, values)
    return state.value


def rank(operation: AnyOperation, state: State) -> Rank:
    return state.timestamp, state.record_id, state.value.copy_negate() if operation == "min" else state.value
