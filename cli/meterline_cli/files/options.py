"""What the user has said about a file."""

from dataclasses import dataclass
from typing import Literal

from meterline.base.auth import DEFAULT_MAX_PROPERTIES

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["dmy", "mdy"]


@dataclass(frozen=True)
class Options:
    event_type: str | None = None
    customer: str | None = None
    customer_column: str | None = None
    id_column: str | None = None
    id_prefix: str | None = None
    make_ids: bool = False
    timestamp_column: str | None = None
    header: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None
    text_columns: tuple[str, ...] = ()
    encoding: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    timezone: str = "UTC"
    epoch_seconds: bool = False
    time_format: str | None = None
    max_properties: int = DEFAULT_MAX_PROPERTIES


def names_in(text: str) -> tuple[str, ...]:
    """The names in an option such as `A,B`."""
    return tuple(filter(None, map(str.strip, text.split(","))))
