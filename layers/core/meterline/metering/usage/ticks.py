"""Cutting a range into the ticks of a time series, by a zone's wall clock. Pure."""

from datetime import date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from meterline.base.clock import HOUR
from meterline.base.errors import Invalid
from meterline.base.values.calendar import Span
from meterline.base.values.instants import LATEST, from_datetime, to_datetime

MAX_TICKS = 10_000

GroupBy = Literal["month", "day", "hour"]


def tick_starts(span: Span, group_by: GroupBy, zone_name: str) -> list[int]:
    """The start of each month, day or hour that overlaps the span. The first may lie before it."""
    zone, starts, instant = ZoneInfo(zone_name), list[int](), span.start
    try:
        while instant < span.end:
            if len(starts) == MAX_TICKS:
                raise Invalid(
                    "group_by", f"gives over {MAX_TICKS} ticks; shorten the range or group more coarsely"
                )
            start, end = _tick_at(instant, group_by, zone)
            starts.append(instant if starts else start)
            instant = end
        if starts:
            to_datetime(starts[0])
    except OverflowError:
        raise Invalid("timezone", "takes the range outside the years 1 to 9999; shorten it") from None
    return starts


def _tick_at(instant: int, group_by: GroupBy, zone: ZoneInfo) -> Span:
    local = to_datetime(instant).astimezone(zone)
    if group_by == "hour":
        start = instant - ((local.minute * 60 + local.second) * 10**6 + local.microsecond)
        return Span(start, start + HOUR)
    first = day = local.date() if group_by == "day" else local.date().replace(day=1)
    # A clock that is put back over midnight shows one date twice; the tick still has to move on.
    end = instant
    while end <= instant:
        try:
            day = day + timedelta(1) if group_by == "day" else (day + timedelta(31)).replace(day=1)
        except OverflowError:
            return Span(_midnight(first, zone), LATEST)
        end = _midnight(day, zone)
    return Span(_midnight(first, zone), end)


def _midnight(day: date, zone: ZoneInfo) -> int:
    return from_datetime(datetime.combine(day, time(), zone))
