"""The rows of a log in the W3C extended format, as CloudFront and IIS write it."""

import re
from collections.abc import Iterator

from meterline.base.errors import quoted
from meterline_cli.files.rows import FileRow, Rows
from meterline_cli.files.source import Source

_DIRECTIVE = re.compile(
    r"#\s*(version|fields|software|start-date|end-date|date|remark|subcomponent|log-type|gmt-offset)\s*:(.*)",
    re.IGNORECASE,
)
_STRING_OR_WORD = re.compile(r'"((?:[^"]|"")*+)"(?= |$)|([^ ]+)')
_MISSING = "-"
_NAMED = 50


def fields_in(line: str) -> tuple[str, ...] | None:
    """The names, if this is a `#Fields:` line."""
    found = _DIRECTIVE.match(line.strip())
    return tuple(found[2].split()) if found and found[1].lower() == "fields" else None


class W3cLog(Rows):
    """A `#Fields:` line names the columns from there on. IIS writes one at each start, maybe with others."""

    varied = plain_numbers = True
    timestamp_column = "date,time"

    def __init__(self, source: Source) -> None:
        self._source = source

    def __iter__(self) -> Iterator[FileRow]:
        names: tuple[str, ...] = ()
        changes: dict[str, int] = {}
        has_quotes = False
        for number, line in enumerate(self._source.lines(), 1):
            # IIS reserves room in an open log by filling it with zero bytes.
            if not (text := line.strip(" \r\n\0")).strip():
                continue
            if not _DIRECTIVE.match(text.lstrip()):
                cells, has_quotes = _cells(text, len(names), has_quotes)
                yield _row(number, names, cells, text)
            elif (fields := fields_in(text)) is not None:
                if names and (changed := (set(names) ^ set(fields)) - changes.keys()):
                    changes |= dict.fromkeys(sorted(changed)[: _NAMED - len(changes)], number)
                    line_of_first, some = min(changes.values()), ", ".join(map(quoted, changes))
                    self.notes = (
                        f"The fields change at line {line_of_first}, so only some rows have {some}.",
                    )
                names = fields


def _row(number: int, names: tuple[str, ...], cells: list[str], text: str) -> FileRow:
    fault = None
    if not names:
        fault = "has no #Fields line above it"
    elif len(cells) != len(names):
        fault = f"has {len(cells)} fields, but the #Fields line above it has {len(names)}"
    return FileRow(number, names, ["" if cell == _MISSING else cell for cell in cells], fault, text=text)


def _cells(text: str, width: int, has_quotes: bool) -> tuple[list[str], bool]:
    """Also whether the log has shown by now that it quotes its strings."""
    if "\t" in text.rstrip("\t"):
        cells = [cell.strip(" ") for cell in text.split("\t")]
        return cells if any(cells[width:]) else cells[:width], has_quotes
    text = text.rstrip("\t")
    cells = [word or string.replace('""', '"') for string, word in _STRING_OR_WORD.findall(text)]
    # The format quotes a string that holds spaces. IIS does not, so there a quote is only a character.
    words = [word for word in text.split(" ") if word]
    return (cells, has_quotes or len(words) > width) if has_quotes or len(cells) == width else (words, False)
