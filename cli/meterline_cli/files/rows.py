"""A file's rows, whatever its form."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from meterline_cli.files.options import names_in

RECORD_PREFIX = "record/"
HEADER_WITHIN = 100


def folded(name: str) -> str:
    """A column's name without its case, spaces, dashes and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def has_columns(names: Collection[str], wanted: str) -> bool:
    """`wanted` is a name, which may hold a comma, or several such as `date,time`."""
    known = set(map(folded, names))
    return folded(wanted) in known or all(folded(each) in known for each in names_in(wanted) or [wanted])


@dataclass(frozen=True, slots=True)
class FileRow:
    line: int
    names: tuple[str, ...]
    cells: list[Any]
    fault: str | None = None
    unflattened: list[Any] | None = None
    """A JSON object's values with their nesting."""
    text: str | None = None
    """The row itself, where its cells do not show how it was written."""

    @property
    def as_written(self) -> list[Any]:
        return self.cells if self.unflattened is None else self.unflattened


class Rows(ABC):
    typed = False
    """Whether cells are JSON values, and not text that has yet to be read."""
    varied = False
    """Whether rows may differ in their columns."""
    plain_numbers = False
    """Whether a program wrote the text, with a decimal point and no other sign."""
    delimiter = ""
    timestamp_column = "timestamp"
    """Unless a flag names another."""
    notes: tuple[str, ...] = ()
    """Complete once the rows have been read."""

    @abstractmethod
    def __iter__(self) -> Iterator[FileRow]: ...
