"""Billing periods. Pure.

Each boundary is reckoned from the start, on the zone's wall clock, and never from the boundary before
it. So a period begun on the 31st returns to the 31st, and midnight stays midnight in summer.
"""

from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import cached_property
from typing import Literal
from zoneinfo import ZoneInfo

from dateutil.relativedelta import relativedelta
from pydantic import Field

from meterline.base.clock import DAY
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Strict
from meterline.base.values.instants import EARLIEST, LATEST, from_datetime, to_datetime

Alignment = Literal["anniversary", "calendar_period"]

_AVERAGE_MONTH = 146_097 * DAY // 4800
_DAYS = {"days": 1, "weeks": 7}
_MONTHS = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}


class Interval(Strict):
    period: Literal["days", "weeks", "months", "quarters", "half-years", "years"] = "months"
    count: int = Field(1, ge=1, le=1000)

    @property
    def length(self) -> tuple[int, int]:
        """Months and days. Twelve months and one year are equal in this."""
        return _MONTHS.get(self.period, 0) * self.count, _DAYS.get(self.period, 0) * self.count

    @property
    def duration(self) -> int:
        """On average."""
        months, days = self.length
        return months * _AVERAGE_MONTH + days * DAY

    def __str__(self) -> str:
        return f"{self.count} {self.period}"


@dataclass(frozen=True)
class Grid:
    """Periods without end in both directions. Period 0 begins at `origin`."""

    origin: int
    zone: str
    interval: Interval
    wall_clock: datetime | None = None
    """The origin as it is named, where the zone's clocks skipped that time."""

    @classmethod
    def of(cls, start: int, zone: str, interval: Interval, alignment: Alignment) -> "Grid":
        if alignment == "anniversary":
            return cls(start, zone, interval)
        day = to_datetime(start).astimezone(ZoneInfo(zone)).date()
        months, _ = interval.length
        if interval.period == "weeks":
            day -= timedelta(day.weekday())
        elif months:
            day = day.replace(month=1 if 12 % months == 0 or months % 12 == 0 else day.month, day=1)
        midnight = datetime.combine(day, time(), ZoneInfo(zone))
        return cls(from_datetime(midnight), zone, interval, midnight)

    @cached_property
    def _local(self) -> datetime:
        return self.wall_clock or to_datetime(self.origin).astimezone(ZoneInfo(self.zone))

    @cached_property
    def _length(self) -> tuple[int, int]:
        return self.interval.length

    @cached_property
    def _duration(self) -> int:
        return self.interval.duration

    def boundary(self, number: int) -> int:
        if number == 0:
            return self.origin
        months, days = self._length
        try:
            if days and self.zone == "UTC":
                instant = self.origin + days * number * DAY
            else:
                step = relativedelta(months=months * number) if months else timedelta(days * number)
                # A time that comes twice is its first; one that is skipped moves on by the length of the gap.
                instant = from_datetime((self._local + step).replace(fold=0))
        except (OverflowError, ValueError):
            return LATEST if number > 0 else EARLIEST
        return instant if EARLIEST <= instant <= LATEST else max(min(instant, LATEST), EARLIEST)

    def number_at(self, instant: int) -> int:
        return self._find(instant)[0]

    def period_at(self, instant: int) -> Span:
        return self._find(instant)[1]

    def _find(self, instant: int) -> tuple[int, Span]:
        number = (instant - self.origin) // self._duration
        while (start := self.boundary(number)) > instant:
            number -= 1
        while (end := self.boundary(number + 1)) <= instant and end < LATEST:
            number, start = number + 1, end
        return number, Span(start, end)
