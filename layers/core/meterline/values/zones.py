"""IANA time zones."""

from functools import cache
from typing import Annotated
from zoneinfo import available_timezones

from pydantic import AfterValidator

from meterline.errors import Refused, quoted
from meterline.values.fields import Identifier


@cache
def _names() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime"})


def known_zone(name: str) -> str:
    if name != "UTC" and name not in _names():
        raise Refused(f"{quoted(name)} is not a time zone; use an IANA name such as Europe/Paris")
    return name


ZoneName = Annotated[Identifier, AfterValidator(known_zone)]
