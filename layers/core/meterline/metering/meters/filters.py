"""Filters on records: their shape, and what they match. Pure."""

import operator
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, PlainValidator, ValidationError, WithJsonSchema, model_validator

from meterline.base.errors import Refused
from meterline.base.values import exact_json
from meterline.base.values.elements import SEPARATOR, Elements, instant_of, text_of
from meterline.base.values.fields import Identifier, Scalar, Strict, as_invalid, scalar_or_array
from meterline.base.values.numbers import numeric
from meterline.metering.events import Content
from meterline.metering.events.schema import VALUE_SCHEMA

MAX_DEPTH = 4
MAX_FILTER_BYTES = 16 * 1024
_MAX_MEMBERS = MAX_FILTER_BYTES // len('{"conditional":"or","fields":[]}')
"""As many of the shortest member as fit."""
_TOO_LARGE = "is larger than 16 KiB; use fewer or shorter values"

Predicate = Callable[[Mapping[str, Any]], bool]


class _Test(NamedTuple):
    one: Callable[[Scalar], bool]
    any: Callable[[Elements], bool]
    """Whether `one` holds for some element, without going through them."""


Operator = Literal[
    "equals",
    "not",
    "gt",
    "gte",
    "lt",
    "lte",
    "in",
    "notIn",
    "isNull",
    "isNotNull",
    "contains",
    "startsWith",
    "endsWith",
]
COMPARISONS: Mapping[str, Callable[[Any, Any], bool]] = {
    "gt": operator.gt,
    "gte": operator.ge,
    "lt": operator.lt,
    "lte": operator.le,
}
_TEXT_TESTS: Mapping[str, Callable[[str, str], bool]] = {
    "contains": operator.contains,
    "startsWith": str.startswith,
    "endsWith": str.endswith,
}


class Comparison(Strict):
    property: Identifier
    operator: Operator
    value: Annotated[
        Any,
        PlainValidator(scalar_or_array),
        WithJsonSchema(VALUE_SCHEMA),
    ] = None

    @model_validator(mode="after")
    def _value_suits_operator(self) -> Self:
        if self.operator in ("isNull", "isNotNull"):
            return self
        if self.value is None:
            raise Refused(f"is required for {self.operator}; to test for null use isNull", "value")
        if isinstance(self.value, list) and self.operator not in ("in", "notIn"):
            raise Refused(f"cannot be an array for {self.operator}; use in or notIn", "value")
        if self.operator in COMPARISONS and numeric(self.value) is None and instant_of(self.value) is None:
            raise Refused(f"must be a number or an ISO date for {self.operator}", "value")
        return self

    def predicate(self) -> Predicate:
        name = self.property
        if self.operator in ("isNull", "isNotNull"):
            wanted = self.operator == "isNull"
            return lambda record: (record.get(name) is None) is wanted
        test, negated = self._test(), self.operator in ("not", "notIn")

        def matches(record: Mapping[str, Any]) -> bool:
            value = record.get(name)
            if isinstance(value, list | Elements):
                return test.any(Elements(value) if isinstance(value, list) else value) is not negated
            return (value is not None and test.one(value)) is not negated

        return matches

    def _test(self) -> _Test:
        if self.operator in COMPARISONS:
            return _ordered(COMPARISONS[self.operator], self.value)
        if self.operator in _TEXT_TESTS:
            test, part = _TEXT_TESTS[self.operator], text_of(self.value)
            before = SEPARATOR if self.operator == "startsWith" else ""
            framed = before + part + (SEPARATOR if self.operator == "endsWith" else "")
            return _Test(
                lambda value: test(text_of(value), part),
                lambda each: bool(each.joined) and framed in each.joined,
            )
        if self.operator in ("in", "notIn") and isinstance(self.value, str):
            return _one_of([each.strip() for each in self.value.split(",")])
        return _one_of(self.value if isinstance(self.value, list) else [self.value])


def _member(value: Any) -> "Comparison | Where":
    """A plain union would report each mistake twice, once for either shape."""
    is_group = isinstance(value, Where) or (isinstance(value, dict) and "fields" in value)
    try:
        return Where.model_validate(value) if is_group else Comparison.model_validate(value)
    except ValidationError as error:
        problem = as_invalid(error, "").problems[0]
        raise Refused(problem.message, *filter(None, [problem.path])) from None


class Where(Strict):
    conditional: Literal["and", "or"] = "and"
    fields: tuple[Annotated["Comparison | Where", BeforeValidator(_member)], ...] = ()

    @cached_property
    def text(self) -> str:
        """One spelling for equal filters."""
        return exact_json.canonical(self.model_dump(exclude_defaults=True))

    def __hash__(self) -> int:
        return hash(self.text)

    def __eq__(self, other: object) -> bool:
        # By their JSON, as Python holds true and 1 to be equal and a filter does not.
        return isinstance(other, Where) and self.text == other.text

    def matches(self, content: Content) -> bool:
        """Many meters share a filter, so the event remembers the verdict."""
        if not self.fields:
            return True
        if (verdict := content.verdicts.get(self.text)) is None:
            verdict = content.verdicts[self.text] = self._predicate(content.comparable)
        return verdict

    @cached_property
    def _predicate(self) -> Predicate:
        return self.predicate()

    def predicate(self) -> Predicate:
        parts = [field.predicate() for field in self.fields]
        if not parts:
            return lambda _: True
        combine = all if self.conditional == "and" else any
        return lambda record: combine(part(record) for part in parts)


def _bounded(value: Any) -> Any:
    """Runs before the filter is parsed, so that no input can make the parser work without end."""
    level, count = [value], 0
    for _ in range(MAX_DEPTH + 1):
        groups = [each["fields"] for each in level if isinstance(each, dict) and "fields" in each]
        level = [member for members in groups if isinstance(members, list) for member in members]
        if (count := count + len(level)) > _MAX_MEMBERS:
            raise Refused(_TOO_LARGE)
    if groups:
        raise Refused(f"has groups nested more than {MAX_DEPTH} deep; flatten it")
    where = (
        Where() if value is None else _member({"fields": [], **value} if isinstance(value, dict) else value)
    )
    if len(exact_json.dumps(where)) > MAX_FILTER_BYTES:
        raise Refused(_TOO_LARGE)
    return where


Filter = Annotated[Where, BeforeValidator(_bounded)]


def _one_of(wanted: list[Scalar]) -> _Test:
    """Text meets a number as a number, but meets text as text: "007" equals 7 and not "7"."""
    texts = {text_of(each) for each in wanted if isinstance(each, str | bool)}
    spelt = {number for each in wanted if (number := numeric(each)) is not None}
    numbers = {each for each in wanted if isinstance(each, int | Decimal) and not isinstance(each, bool)}

    def test(value: Scalar) -> bool:
        if isinstance(value, str | bool):
            return text_of(value) in texts or bool(numbers and numeric(value) in numbers)
        return value in spelt

    def test_any(each: Elements) -> bool:
        same = texts & each.texts or spelt & each.numbers
        return bool(same or (numbers and numbers & each.spelt_numbers))

    return _Test(test, test_any)


def _ordered(compare: Callable[[Any, Any], bool], bound: Scalar) -> _Test:
    number, instant = numeric(bound), instant_of(bound)

    def test(value: Scalar) -> bool:
        if number is not None and (amount := numeric(value)) is not None:
            return compare(amount, number)
        return instant is not None and (moment := instant_of(value)) is not None and compare(moment, instant)

    def test_any(each: Elements) -> bool:
        if number is not None and any(compare(amount, number) for amount in each.extreme_numbers):
            return True
        if instant is None:
            return False
        moments = each.extreme_instants if number is None else each.extreme_instants_without_numbers
        return any(compare(moment, instant) for moment in moments)

    return _Test(test, test_any)
