"""Reading and writing instants. Inside, an instant is whole microseconds since 1970 UTC."""

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

from meterline.base.clock import MINUTE
from meterline.base.errors import Refused, quoted
from meterline.base.values.numbers import EXACT, checked

STAMP_LENGTH = 18

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FORMS = "use ISO 8601, such as 2025-03-04T09:30:00Z, or epoch milliseconds"

# A space may stand for the plus of an offset, which is what an unescaped one becomes in a URL.
_ISO = re.compile(
    r"(\d{4})-?(\d\d)-?(\d\d)"
    r"(?:[Tt ](\d\d)(?::?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?)?"
    r"(?: ?(?:[Zz]|UTC)|( ?[+-]| )([01]\d|2[0-3])(?::?([0-5]\d))?)?)?",
    re.ASCII,
)


def from_datetime(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def to_datetime(instant: int) -> datetime:
    return _EPOCH + timedelta(microseconds=instant)


EARLIEST = from_datetime(datetime.min.replace(tzinfo=UTC))
LATEST = from_datetime(datetime.max.replace(tzinfo=UTC))


def parse(value: object) -> int:
    if isinstance(value, str):
        text = value.strip()
        instant = _from_epoch(Decimal(text)) if text.isascii() and text.isdigit() else _from_iso(text)
    elif isinstance(value, int | Decimal) and not isinstance(value, bool):
        instant = _from_epoch(value)
    else:
        raise Refused(f"is not a time; {_FORMS}")
    if not EARLIEST <= instant <= LATEST:
        raise Refused("is outside the years 1 to 9999; an epoch value must be in milliseconds")
    return instant


def parse_in(text: str, zone: str) -> int:
    """As `parse`, but a time without an offset is read in the zone. A bare date is its first instant."""
    instant, text = parse(text), text.strip()
    match = _ISO.fullmatch(text)
    if zone == "UTC" or text.isdigit() or not match:
        return instant
    has_time, has_offset = match[4] is not None, match[9] is not None or text.endswith(("Z", "z", "UTC"))
    if has_offset:
        return instant
    local = to_datetime(instant).replace(tzinfo=ZoneInfo(zone))
    if has_time and local.utcoffset() != local.replace(fold=1).utcoffset():
        raise Refused(f"{quoted(text)} comes twice or never in {zone}; add its offset")
    if not EARLIEST <= (instant := from_datetime(local)) <= LATEST:
        raise Refused("is outside the years 1 to 9999")
    return instant


def _from_epoch(value: int | Decimal) -> int:
    milliseconds = checked(value)
    if milliseconds < 10**11:
        raise Refused(f"{milliseconds} looks like epoch seconds; send milliseconds (times 1000) or ISO 8601")
    return int(EXACT.multiply(milliseconds, 1000))


def _from_iso(text: str) -> int:
    if not (match := _ISO.fullmatch(text)):
        raise Refused(f"{quoted(text)} is not a time; {_FORMS}")
    *parts, fraction, sign, hours, minutes = match.groups()
    year, month, day, hour, minute, second = (int(part or 0) for part in parts)
    try:
        local = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError as error:
        raise Refused(f"{quoted(text)} is not a real date and time: {error}") from None
    offset = (int(hours or 0) * 60 + int(minutes or 0)) * MINUTE
    microseconds = int((fraction or "")[:6].ljust(6, "0"))
    return from_datetime(local) + microseconds + (offset if sign and "-" in sign else -offset)


def iso(instant: int) -> str:
    """UTC with `Z`, and only as many groups of fraction digits as the instant needs."""
    digits = "microseconds" if instant % 1_000 else "milliseconds" if instant % 1_000_000 else "seconds"
    return to_datetime(instant).isoformat(timespec=digits)[:-6] + "Z"


def stamp(instant: int) -> str:
    """Text that sorts as the instants do."""
    return f"{instant - EARLIEST:0{STAMP_LENGTH}d}"


def in_zone(timestamp: str, zone: str, precision: str = "auto") -> str:
    """With its offset, so that it names the same instant anywhere."""
    local = to_datetime(parse(timestamp)).astimezone(ZoneInfo(zone))
    return local.isoformat(timespec=precision).replace("+00:00", "Z")
