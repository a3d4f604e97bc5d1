"""Writing to the terminal. Users' text is never read as markup or as control codes."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from decimal import Decimal
from pathlib import Path
from typing import IO

from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from meterline.base.values import exact_json


def printable(text: object) -> str:
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(text))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def note(message: str) -> None:
    """One line for the person, not for a pipe."""
    print(printable(message), file=sys.stderr, flush=True)


class DataWriter:
    """Takes whole lines of CSV or JSON. A file or a pipe gets them exactly, and a terminal with escapes."""

    def __init__(self, target: IO[bytes]) -> None:
        self._target = target
        self.is_terminal = target.isatty()

    def write(self, line: str) -> None:
        encoding = "utf-8"
        if self.is_terminal:
            # JSON's escapes, so that JSON which is copied from the screen still has the same values.
            text = line.removesuffix("\n").removesuffix("\r")
            line = "".join(each if each.isprintable() else json.dumps(each)[1:-1] for each in text) + "\n"
            encoding = sys.stdout.encoding or encoding  # it has none while a progress bar is drawn
        self._target.write(line.encode(encoding, "backslashreplace"))


@contextmanager
def data_output(path: Path | None = None, *, for_excel: bool = False) -> Iterator[DataWriter]:
    """Without a path, standard output. Excel takes a file without a byte-order mark for a code page."""
    with path.open("wb") if path else nullcontext(sys.stdout.buffer) as target:
        writer = DataWriter(target)
        if path and for_excel and not writer.is_terminal:
            writer.write("\ufeff")
        yield writer
        target.flush()


def print_json(value: object) -> None:
    with data_output() as output:
        output.write(exact_json.dumps(value) + "\n")


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Decimals are written in full and to the right."""
    rows, table = list(rows), Table(box=None, pad_edge=False)
    for at, heading in enumerate(headings):
        numeric = bool(rows) and isinstance(rows[0][at], Decimal)
        table.add_column(Text(printable(heading)), overflow="fold", justify="right" if numeric else "left")
    for row in rows:
        cells = (f"{cell:,f}" if isinstance(cell, Decimal) else "" if cell is None else cell for cell in row)
        table.add_row(*(Text(printable(cell)) for cell in cells))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def progress_bar() -> Progress:
    """Drawn only on a terminal, and gone when it is done."""
    console = Console(stderr=True)
    return Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=sys.stdout.isatty()
    )
