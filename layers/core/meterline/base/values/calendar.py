"""Calendar periods in UTC. Pure."""

from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, NamedTuple

from meterline.base.clock import DAY
from meterline.base.values.instants import EARLIEST, LATEST, from_datetime, to_datetime

Unit = Literal["days", "weeks", "months", "years"]

_FIRST_MONDAY = -3 * DAY
"""The start of the week that holds 1 January 1970."""


class Span(NamedTuple):
    """From `start` up to but not including `end`."""

    start: int
    end: int

    def holds(self, instant: int) -> bool:
        return self.start <= instant < self.end

    def within(self, other: "Span") -> "Span":
        return Span(max(self.start, other.start), min(self.end, other.end))

    @property
    def length(self) -> int:
        return max(self.end - self.start, 0)


def without(spans: Iterable[Span], taken: Iterable[Span]) -> list[Span]:
    left = [each for each in spans if each.length]
    for start, end in (each for each in taken if each.length):
        parts = (
            part
            for each in left
            for part in (Span(each.start, min(each.end, start)), Span(max(each.start, end), each.end))
        )
        left = [part for part in parts if part.length]
    return left


def joined(spans: Iterable[Span]) -> list[Span]:
    """In order, with those that touch or overlap as one."""
    found: list[Span] = []
    for span in sorted(each for each in spans if each.length):
        if found and span.start <= found[-1].end:
            found[-1] = Span(found[-1].start, max(found[-1].end, span.end))
        else:
            found.append(span)
    return found


ALL_TIME = Span(EARLIEST, LATEST)


def calendar_period(instant: int, unit: Unit, count: int = 1) -> Span:
    """The period that holds `instant`, when periods of `count` units are laid out from 1970."""
    return _period_of_day(instant // DAY, unit, count)


@lru_cache(maxsize=4096)
def _period_of_day(day: int, unit: Unit, count: int) -> Span:
    if unit in ("days", "weeks"):
        length, origin = (count * DAY, 0) if unit == "days" else (count * 7 * DAY, _FIRST_MONDAY)
        start = day * DAY - (day * DAY - origin) % length
        return Span(start, start + length).within(ALL_TIME)
    months = count * (12 if unit == "years" else 1)
    moment = to_datetime(day * DAY)
    first = ((moment.year - 1970) * 12 + moment.month - 1) // months * months
    return Span(_month_start(first), _month_start(first + months))


def _month_start(months_since_1970: int) -> int:
    years, month = divmod(months_since_1970, 12)
    if not 1 <= 1970 + years <= 9999:
        return EARLIEST if years < 0 else LATEST
    return from_datetime(datetime(1970 + years, month + 1, 1, tzinfo=UTC))
