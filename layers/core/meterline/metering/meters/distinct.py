"""The distinct values of some events, with how often each occurs, so that an event can leave again. Pure."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from math import isqrt

from meterline.base.values.fields import Scalar
from meterline.base.values.numbers import plain

_LONGEST = 40
"""A longer value goes by its hash, which is longer still, so the two cannot be confused."""


def as_text(value: Scalar) -> str:
    """As record ids compare: 485, 485.0 and "485" are one value."""
    if isinstance(value, Decimal):
        return plain(value)
    return ("true" if value else "false") if isinstance(value, bool) else str(value)


def values_in(found: Scalar | list[Scalar]) -> list[str]:
    if type(found) is str and len(found) <= _LONGEST:
        return [found]
    texts = {as_text(each) for each in (found if isinstance(found, list) else [found]) if each is not None}
    return [
        each if len(each) <= _LONGEST else hashlib.blake2b(each.encode(), digest_size=21).hexdigest()
        for each in texts
    ]


@dataclass(frozen=True, eq=False)
class Distinct:
    """It never changes. Small changes are laid over a large set, so that one event costs no copy of it."""

    counts: Mapping[str, int]
    size: int
    changed: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, counts: Mapping[str, int]) -> "Distinct":
        return cls(counts, len(counts))

    def plus(self, other: "Distinct") -> "Distinct":
        return self._with(other, 1) if len(self.counts) >= len(other.counts) else other._with(self, 1)

    def minus(self, other: "Distinct") -> "Distinct":
        return self._with(other, -1)

    def _with(self, other: "Distinct", sign: int) -> "Distinct":
        changed, size = dict(self.changed), self.size
        for value, count in {**other.counts, **other.changed}.items():
            before = changed.get(value, self.counts.get(value, 0))
            changed[value] = before + sign * count
            size += (changed[value] > 0) - (before > 0)
        if len(changed) > 4 * isqrt(len(self.counts)):  # where copying the one costs as much as the other
            return Distinct({**self.counts, **changed}, size)
        return Distinct(self.counts, size, changed)
