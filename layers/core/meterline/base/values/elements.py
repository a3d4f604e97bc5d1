"""An array as filters see it. Each element is converted once, however many comparisons ask. Pure."""

from collections.abc import Iterable
from decimal import Decimal
from functools import cached_property
from typing import TypeVar

from meterline.base.errors import Refused
from meterline.base.values import instants
from meterline.base.values.fields import Scalar
from meterline.base.values.numbers import numeric, plain

T = TypeVar("T", Decimal, int)

SEPARATOR = "\ud800"
"""Half of a surrogate pair, which no accepted text holds."""


def text_of(value: Scalar) -> str:
    if isinstance(value, bool):
        return "true" if value else "false"
    return value if isinstance(value, str) else plain(Decimal(value or 0))


def instant_of(value: Scalar) -> int | None:
    try:
        return instants.parse(value)
    except Refused:
        return None


def _extremes(values: Iterable[T | None]) -> list[T]:
    found = [each for each in values if each is not None]
    return [min(found), max(found)] if found else []


class Elements:
    def __init__(self, values: Iterable[Scalar]) -> None:
        # With the type, as Python holds true and 1 to be equal.
        self._values = [each for _, each in {(type(each), each) for each in values if each is not None}]

    @cached_property
    def texts(self) -> set[str]:
        """Of the strings and booleans."""
        return {text_of(each) for each in self._values if isinstance(each, str | bool)}

    @cached_property
    def numbers(self) -> set[int | Decimal]:
        return {each for each in self._values if not isinstance(each, str | bool)}

    @cached_property
    def spelt_numbers(self) -> set[Decimal | None]:
        return {numeric(each) for each in self._values if isinstance(each, str)} - {None}

    @cached_property
    def joined(self) -> str:
        """The text of each element, with a separator on both sides. Empty if there is none."""
        return SEPARATOR.join(["", *map(text_of, self._values), ""]) if self._values else ""

    @cached_property
    def extreme_numbers(self) -> list[Decimal]:
        return _extremes(map(numeric, self._values))

    @cached_property
    def extreme_instants(self) -> list[int]:
        return _extremes(map(instant_of, self._values))

    @cached_property
    def extreme_instants_without_numbers(self) -> list[int]:
        return _extremes(instant_of(each) for each in self._values if numeric(each) is None)
