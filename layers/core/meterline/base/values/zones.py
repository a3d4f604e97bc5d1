"""IANA time zones."""

from dataclasses import dataclass
from functools import cache
from typing import Annotated
from zoneinfo import available_timezones

from pydantic import AfterValidator, PlainValidator, WithJsonSchema

from meterline.base.errors import Invalid, Refused, quoted
from meterline.base.values.fields import Identifier
from meterline.base.values.instants import parse, parse_in


@cache
def _names() -> frozenset[str]:
    return frozenset(available_timezones() - {"localtime"})


def known_zone(name: str) -> str:
    if name != "UTC" and name not in _names():
        raise Refused(f"{quoted(name)} is not a time zone; use an IANA name such as Europe/Paris")
    return name


@dataclass(frozen=True)
class GivenTime:
    """A time as it was written. Without an offset, it takes a zone to make an instant of it."""

    value: object

    def in_zone(self, zone: str, path: str) -> int:
        try:
            return parse_in(self.value, zone) if isinstance(self.value, str) else parse(self.value)
        except Refused as error:
            raise Invalid(path, str(error)) from None


def _given_time(value: object) -> GivenTime:
    parse(value)
    return GivenTime(value)


_LOCAL = "ISO 8601 or epoch milliseconds. Without an offset it is in the customer's time zone."
LocalTime = Annotated[
    GivenTime,
    PlainValidator(_given_time),
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "integer"}], "description": _LOCAL}),
]
ZoneName = Annotated[Identifier, AfterValidator(known_zone)]
