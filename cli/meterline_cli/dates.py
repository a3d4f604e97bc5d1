"""The date options that several commands share. `--timezone` governs every date that has no offset."""

from typing import Annotated

import typer

from meterline.base.errors import Invalid, Refused
from meterline.base.values.instants import iso, parse_in
from meterline.base.values.zones import known_zone

Start = Annotated[
    str | None, typer.Option("--from", "--start-date", metavar="TIME", help="The range's start.")
]
End = Annotated[
    str | None, typer.Option("--to", "--end-date", metavar="TIME", help="Its end, which is not included.")
]
Timezone = Annotated[
    str | None,
    typer.Option(
        "--timezone", metavar="ZONE", help="For dates and times without an offset.", show_default="UTC"
    ),
]


def zone_name(timezone: str | None) -> str:
    try:
        return "UTC" if timezone is None else known_zone(timezone)
    except Refused as error:
        raise Invalid("--timezone", str(error)) from None


def instant(text: str | None, flag: str, timezone: str | None) -> int | None:
    """The value of a date option. A date with its own offset keeps it."""
    zone = zone_name(timezone)
    try:
        return None if text is None else parse_in(text, zone)
    except Refused as error:
        raise Invalid(flag, str(error)) from None


def date_range(start: str | None, end: str | None, timezone: str | None) -> tuple[int | None, int | None]:
    return instant(start, "--from", timezone), instant(end, "--to", timezone)


def iso_or_none(moment: int | None) -> str | None:
    """For a query, as the API reads a date without an offset in UTC."""
    return None if moment is None else iso(moment)
