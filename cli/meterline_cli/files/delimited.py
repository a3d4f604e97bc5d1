"""The rows of a CSV file."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from meterline.base.errors import Invalid
from meterline_cli.files.rows import RECORD_PREFIX, FileRow, Rows, folded, has_columns
from meterline_cli.files.source import MAX_LINE, Source

_DELIMITERS = ",;\t|"


class Delimited(Rows):
    def __init__(
        self, source: Source, delimiter: str, skipped: int = 0, header: Sequence[str] | None = None
    ) -> None:
        """Without `header`, that is the first line after those that are skipped."""
        self._source, self.delimiter, self._skipped, self._header = source, delimiter, skipped, header
        if skipped:
            self.notes = (f"The header is line {skipped + 1}, and what is above it is passed over.",)

    def __iter__(self) -> Iterator[FileRow]:
        csv.field_size_limit(MAX_LINE)
        lines = islice(self._source.lines(), self._skipped, None)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        line = self._skipped + 1
        try:
            header = list(self._header or next(reader))
            names = tuple(name if name.startswith(f"{RECORD_PREFIX}'") else name.strip() for name in header)
            while names and not names[-1] and not self._header:
                names = names[:-1]
            line = self._skipped + reader.line_num + 1
            for cells in reader:
                is_header = cells == header or (line == 1 and [*map(folded, cells)] == [*map(folded, names)])
                if not is_header and any(cell.strip() for cell in cells):
                    fits = _fits(cells, len(names))
                    fault = f"has {len(cells)} cells, but the header has {len(names)}; check its separators"
                    yield FileRow(
                        line, names, cells[: len(names)] if fits else cells, None if fits else fault
                    )
                line = self._skipped + reader.line_num + 1
        except csv.Error as error:
            # Past a stray quote, nothing says where a row ends, so no part of the file can be trusted.
            raise Invalid(
                "", f"The row at line {line} has a stray or unclosed quote ({error}); mend it"
            ) from None


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cell.strip() for cell in cells[width:])


def _cells(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.rstrip("\r\n")[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def widest_row(lines: list[str]) -> list[str]:
    return max((_cells(line, each) for line in lines for each in _DELIMITERS), key=len)


def find_header(lines: list[str], timestamp_column: str) -> tuple[str, int] | None:
    """The delimiter, and how many lines of title stand above the first that names the timestamp column."""
    for number, line in enumerate(lines):
        splits = {each: _cells(line, each) for each in _DELIMITERS}
        for delimiter, cells in sorted(splits.items(), key=lambda split: -len(split[1])):
            if has_columns(cells, timestamp_column):
                return delimiter, number
    return None


def find_delimiter(lines: list[str], width: int) -> str:
    """For a file without a header: the one that gives the most rows of that width."""

    def fitting(delimiter: str) -> int:
        # All lines go to one reader, as a quoted cell may span several.
        rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        count = 0
        with suppress(csv.Error):  # reading the rows names the line
            for cells in rows:
                count += _fits(cells, width) and any(cells)
        return count

    csv.field_size_limit(MAX_LINE)
    best = max(_DELIMITERS if width > 1 else ",", key=fitting)
    if not fitting(best):
        cause = f"names {width} columns, but the rows have {len(widest_row(lines))}"
        raise Invalid("--header", f"{cause}; name each one, or leave its name empty as in a,,c")
    return best
