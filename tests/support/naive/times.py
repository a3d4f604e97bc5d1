"""Instants as microseconds since 1970, stretches of them, and periods on a wall clock."""

from calendar import monthrange
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from zoneinfo import ZoneInfo

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NEVER = 10**18

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_DAYS = {"days": 1, "weeks": 7}
_MONTHS = {"months": 1, "quarters": 3, "years": 12}


def instant(text, zone="UTC"):
    written = datetime.fromisoformat(text)
    return (written.replace(tzinfo=written.tzinfo or ZoneInfo(zone)) - _EPOCH) // _MICROSECOND


def wall_clock(at, zone="UTC"):
    return (_EPOCH + at * _MICROSECOND).astimezone(ZoneInfo(zone)).replace(tzinfo=None)


def text(at):
    return wall_clock(at).isoformat() + "Z"


def within(at, stretches):
    return any(start <= at < end for start, end in stretches)


def joined(stretches):
    found = []
    for start, end in sorted(stretches):
        found.append((found.pop()[0] if found and found[-1][1] == start else start, end))
    return found


def cut(start, end, edges):
    """The stretch in parts, with a cut at every edge that lies inside it."""
    return list(pairwise(sorted({start, end, *(each for each in edges if start < each < end)})))


@lru_cache(maxsize=10_000)
def turn(number, starts_at, zone, calendar, interval):
    """When the period with this number begins. With `calendar`, number 0 may begin before `starts_at`."""
    period, count = interval
    first = wall_clock(starts_at, zone)
    if calendar:
        first = _calendar_start(first, interval)
    elif number == 0:
        return starts_at
    if period in _DAYS:
        found = first + timedelta(days=number * count * _DAYS[period])
    else:
        year, month = divmod(first.year * 12 + first.month - 1 + number * count * _MONTHS[period], 12)
        found = first.replace(year, month + 1, min(first.day, monthrange(year, month + 1)[1]))
    return instant(found.isoformat(), zone)


def days_in(interval):
    """On average."""
    period, count = interval
    return count * (_DAYS.get(period) or _MONTHS[period] * 365.25 / 12)


def _calendar_start(local, interval):
    period, count = interval
    midnight = local.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    if period == "days":
        return midnight
    if period == "weeks":
        return midnight - timedelta(days=midnight.weekday())
    months = count * _MONTHS[period]
    if 12 % months == 0:
        return midnight.replace(month=1 + (local.month - 1) // months * months, day=1)
    return midnight.replace(day=1)
