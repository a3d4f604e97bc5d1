"""Cutting a range into the ticks of a time series. Pure."""

from typing import Literal

from meterline.errors import Invalid
from meterline.usage.series import Grain
from meterline.values.calendar import Span

MAX_TICKS = 10_000

GroupBy = Literal["month", "day", "hour"]


def tick_starts(span: Span, group_by: GroupBy) -> list[int]:
    """The start of each month, day or hour that overlaps the span. The first may lie before it."""
    starts: list[int] = []
    instant = span.start
    while instant < span.end:
        if len(starts) == MAX_TICKS:
            raise Invalid(
                "group_by", f"gives more than {MAX_TICKS} ticks; shorten the range or group more coarsely"
            )
        start, instant = Grain[group_by.upper()].span_at(instant)
        starts.append(start)
    return starts
