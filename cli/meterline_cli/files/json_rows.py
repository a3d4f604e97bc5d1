"""The rows of JSON. Each is an event as the API takes it, or an object whose dotted keys are the columns."""

import json
from collections.abc import Iterator

from meterline.base.errors import Refused, quoted
from meterline.base.values import exact_json
from meterline.base.values.nesting import leaves
from meterline_cli.files.json_array import items_in
from meterline_cli.files.rows import RECORD_PREFIX, FileRow, Rows
from meterline_cli.files.source import Source


class JsonLines(Rows):
    typed = varied = True

    def __init__(self, source: Source) -> None:
        self._source = source

    def __iter__(self) -> Iterator[FileRow]:
        for number, line in enumerate(self._source.lines(), 1):
            if line.strip():
                yield _json_row(number, line)


class JsonArray(JsonLines):
    def __iter__(self) -> Iterator[FileRow]:
        return (_json_row(line, text) for line, text in items_in(self._source.chunks()))


def _json_row(number: int, line: str) -> FileRow:
    text = line.strip()
    try:
        found = exact_json.loads(line)
    except (ValueError, RecursionError) as error:
        return FileRow(
            number, (), [text], f"is not valid JSON: {getattr(error, 'msg', 'too deep')}", text=text
        )
    if not isinstance(found, dict):
        return FileRow(number, (), [text], "is not a JSON object", text=text)
    record = found.pop("record") if isinstance(found.get("record"), dict) else {}
    members = [*found.items(), *((RECORD_PREFIX + name, value) for name, value in record.items())]
    flat = list(leaves(members))
    names, cells = tuple(name for name, _ in flat), [value for _, value in flat]
    return FileRow(number, names, cells, _key_given_twice(line), list(dict(members).values()), text)


def _refuse_twins(members: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in members:
        if found.setdefault(key, value) != value:
            raise Refused(f"has the key {quoted(key)} twice, with different values")
    return found


_TWIN_FINDER = json.JSONDecoder(
    object_pairs_hook=_refuse_twins, parse_float=str, parse_int=str, parse_constant=str
)


def _key_given_twice(line: str) -> str | None:
    """A JSON parser keeps the last value and says nothing."""
    try:
        _TWIN_FINDER.decode(line)
    except Refused as error:
        return str(error)
    except RecursionError:
        return "is not valid JSON: too deep"
    return None
