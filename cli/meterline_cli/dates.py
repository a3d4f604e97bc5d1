"""The date options that several commands share."""

from typing import Annotated

import typer

from meterline.errors import Invalid, Refused
from meterline.values.instants import parse

Start = Annotated[
    str | None, typer.Option("--from", "--start-date", metavar="TIME", help="The range's start.")
]
End = Annotated[
    str | None, typer.Option("--to", "--end-date", metavar="TIME", help="Its end, which is not included.")
]


def instant(text: str | None, flag: str) -> int | None:
    try:
        return None if text is None else parse(text)
    except Refused as error:
        raise Invalid(flag, str(error)) from None
