"""Reading a file's timestamps. The order of day and month is settled from the whole column first."""

import calendar
import re
from contextlib import suppress
from decimal import Decimal

from meterline.base.errors import Invalid, Refused, quoted
from meterline.base.values import instants
from meterline.base.values.amounts import in_ascii_digits
from meterline.base.values.numbers import EXACT, numeric
from meterline_cli.files.options import DateOrder, Options
from meterline_cli.files.time_format import TimeFormat

_MONTHS = {
    name: number
    for number in range(1, 13)
    for name in (calendar.month_name[number].lower(), calendar.month_abbr[number].lower())
}
_MONTHS["sept"] = 9
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{1,4}|[a-z]{3,9})\.?[-/. ] ?(\d{1,2}|[a-z]{3,9})\.?(?:[-/. ]|, )(\d{1,4})(?!\d)"
    r"(?:(?:[t:]|,? +| at )(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?)\s?([ap]m)?"
    r" ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)
_TO_THE_MINUTE = re.compile(r"20\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-3])[0-5]\d")
"""202503040930, which as epoch milliseconds would be in 1976."""


class Times:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._order = options.date_order
        self._format = None if options.time_format is None else TimeFormat(options.time_format)
        self._seen: dict[str, str] = {}

    def observe(self, line: int, value: object) -> None:
        if self._format:
            return
        text = _bare(str(value))
        if text[:4].isdigit() or not (match := _DATE.fullmatch(text)) or not (match[1] + match[2]).isdigit():
            return
        first, second = int(match[1]), int(match[2])
        kind = "dmy" if first > 12 >= second else "mdy" if second > 12 >= first else "either"
        if len(match[3]) < 4:
            kind = "short"
        elif first == second or min(first, second) > 12:
            return
        self._seen.setdefault(kind, f"{quoted(text)} at line {line}")

    def settle(self) -> None:
        seen, fix = self._seen, "pass --date-order dmy (day first) or --date-order mdy (month first)"
        proven: list[DateOrder] = [order for order in ("dmy", "mdy") if order in seen]
        if self._order:
            return
        if len(proven) == 2:
            raise Invalid(
                "", f"The dates mix two orders, {seen['dmy']} and {seen['mdy']}; mend them, or {fix}"
            )
        if doubt := seen.get("short") or (None if proven else seen.get("either")):
            raise Invalid("", f"The date {doubt} is ambiguous; {fix}")
        self._order = proven[0] if proven else None

    def read(self, value: object) -> int:
        text = _bare(value) if isinstance(value, str) else None
        if text == "" or value is None:
            raise Refused("is missing")
        zone = self._options.timezone
        if self._format:
            return instants.parse_in(self._format.as_iso(in_ascii_digits(str(value)).strip()), zone)
        if text and ":" in text and text[4:5] == "-":
            with suppress(Refused):
                return instants.parse_in(text, zone)
        if (number := numeric(text or value)) is not None:
            return self._epoch(number, text or "")
        if text is None:
            return instants.parse(value)
        if match := _DATE.fullmatch(text):
            return instants.parse_in(self._as_iso(match), zone)
        try:
            instants.parse(text)
        except Refused as error:
            raise Refused(f"{error}, or pass --time-format") from None
        return instants.parse_in(text, zone)

    def _epoch(self, number: Decimal, text: str) -> int:
        if "e" in text.lower():
            raise Refused(f"{quoted(text)} has lost digits in a spreadsheet; format the column as text")
        if self._options.epoch_seconds:
            return instants.parse(EXACT.multiply(number, 1000))
        if _TO_THE_MINUTE.fullmatch(str(number)):
            raise Refused(f"{number} looks like a date and time; pass --time-format %Y%m%d%H%M if it is")
        if number < 10**8:
            fix = "format the column as dates, or pass --time-format"
            raise Refused(f"{number} looks like a spreadsheet's day number; {fix}")
        if number < 10**11:
            raise Refused(f"{number} looks like epoch seconds; pass --epoch-seconds if it is")
        return instants.parse(number)

    def _as_iso(self, match: re.Match[str]) -> str:
        first, second, third, hour, rest, half, zone = match.groups()
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, third
        else:
            month_first = first.isalpha() or (self._order == "mdy" and second.isdigit())
            year, month, day = (third, first, second) if month_first else (third, second, first)
        if len(year) == 2 and self._order:
            year = f"20{year}"
        if len(year) != 4 or not day.isdigit() or not (month.isdigit() or month.lower() in _MONTHS):
            raise Refused(
                f"{quoted(match[0])} is not a full date; write it as 2025-03-04, or pass --date-order"
            )
        date = f"{year}-{_MONTHS.get(month.lower()) or int(month):02d}-{int(day):02d}"
        if not hour:
            return date
        if half and not 1 <= int(hour) <= 12:
            raise Refused(f"{quoted(match[0])} is not a real time")
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        return f"{date}T{hours:02d}{rest}{'Z' if zone and zone.isalpha() else zone or ''}"


def _bare(text: str) -> str:
    """A web server's log puts its times in brackets."""
    text = in_ascii_digits(text).strip()
    return text[1:-1] if text.startswith("[") and text.endswith("]") else text
