"""`--time-format`: a `strptime` pattern, checked so that it cannot drop part of a time."""

import re
from datetime import datetime

from meterline.base.errors import Invalid, Refused, quoted

_CODES = frozenset("aAbBdfHIjmMpSyYzZ%")
_CODE = re.compile(r"%(.?)", re.DOTALL)


class TimeFormat:
    def __init__(self, pattern: str) -> None:
        codes = [code for code in _CODE.findall(pattern) if code != "%"]
        if fault := _fault(codes):
            raise Invalid("--time-format", fault)
        self._pattern = pattern
        self._names_zone = "Z" in codes and "z" not in codes

    def as_iso(self, text: str) -> str:
        """With an offset only if the text has one."""
        try:
            moment = datetime.strptime(text, self._pattern)  # noqa: DTZ007 - the caller knows the zone
        except ValueError:
            raise Refused(f"{quoted(text)} does not fit --time-format {quoted(self._pattern)}") from None
        if not self._names_zone:
            return moment.isoformat()
        # strptime also takes the name of this machine's zone, and then forgets it.
        if not re.search("UTC|GMT", text, re.IGNORECASE):
            raise Refused(f"{quoted(text)} names a zone other than UTC; write its offset")
        return f"{moment.isoformat()}Z"


def _fault(codes: list[str]) -> str | None:
    used = set(codes)
    if "s" in used:
        return "cannot read %s; pass --epoch-seconds instead"
    if unknown := sorted(used - _CODES):
        return f"cannot read %{unknown[0]}; write it like '%d/%m/%Y %H:%M:%S'"
    if len(used) < len(codes):
        return "has a code twice; %m is the month and %M the minute"
    has_day = "j" in used or ("d" in used and used & set("mbB"))
    if not (has_day and used & set("yY")):
        return "needs a year (%Y), a month (%m or %b) and a day (%d)"
    if ("I" in used) != ("p" in used):
        return "needs %I and %p together for a 12-hour clock, or %H alone"
    return None
