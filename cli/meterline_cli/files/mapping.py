"""One row as an event, once the survey has settled how the file is written."""

import re
from typing import Any

from meterline.base.errors import Invalid, Refused, quoted
from meterline.base.values.instants import iso
from meterline.metering.events.schema import record_id
from meterline_cli.files.cells import identifier_in
from meterline_cli.files.checks import FileEvent
from meterline_cli.files.columns import Column
from meterline_cli.files.ids import MadeIds, joined_id
from meterline_cli.files.layout import Layout
from meterline_cli.files.options import Options
from meterline_cli.files.rows import FileRow
from meterline_cli.files.times import Times

_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?E\+[0-9]{2}")


class RowMapping:
    def __init__(self, options: Options, typed: bool) -> None:
        self._options = options
        self._typed = typed
        self.times = Times(options)
        self.columns: dict[str, Column] = {}
        self.made_ids = MadeIds(options.customer)

    def event(self, row: FileRow, layout: Layout, number: int) -> FileEvent:
        """`number` goes into the id, if that is made."""
        try:
            timestamp = self.times.read(time_in(row, layout))
        except Refused as error:
            raise Refused(f"timestamp: {error}") from None
        record = {"id": self.id(row, layout, number), **self._properties(row, layout)}
        customer = self._part(row, layout.customer, "customer_id", self._options.customer)
        return {
            "customer_id": str(customer) if type(customer) is int else customer,
            "event_type": self.event_type(row, layout),
            "timestamp": iso(timestamp),
            "record": record,
        }

    def event_type(self, row: FileRow, layout: Layout) -> Any:
        return self._part(row, layout.event_type, "event_type", self._options.event_type)

    def _properties(self, row: FileRow, layout: Layout) -> dict[str, Any]:
        properties, typed = {}, self._typed
        for key, at in layout.properties.items():
            value = row.cells[at] if typed else self.columns[key].value(row.cells[at])
            if typed or value is not None:
                properties[key] = value
        count, limit = len(properties) + 1, self._options.max_properties
        if count > limit:
            raise Refused(_too_wide(count, limit))
        if layout.original_id and count < limit:
            key, at = layout.original_id
            if (value := row.cells[at] if typed else identifier_in(row.cells[at])) is not None:
                properties[key] = value
        return properties

    def id(self, row: FileRow, layout: Layout, number: int) -> Any:
        bare = self.own_id(row, layout) if layout.id else self.made_ids.id_for(number)
        prefix = self._options.id_prefix
        return joined_id([prefix, _id_text(bare)]) if prefix else bare

    def own_id(self, row: FileRow, layout: Layout) -> Any:
        if len(layout.id) == 1:
            return self._part(row, layout.id[0], "record.id", None)
        parts = [self._part(row, at, f"record.id: {row.names[at]}", None) for at in layout.id]
        return joined_id([_id_text(part) for part in parts])

    def _part(self, row: FileRow, at: int | None, name: str, given: str | None) -> Any:
        if at is None:
            return given
        cell = row.cells[at]
        if (value := cell if self._typed else identifier_in(cell)) is None:
            raise Refused(f"{name}: is missing")
        if not self._typed and _ROUNDED.fullmatch(cell.strip()):
            raise Refused(
                f"{name}: {quoted(value)} has lost digits in a spreadsheet; format the column as text"
            )
        return value


def time_in(row: FileRow, layout: Layout) -> object:
    """Several columns are joined by spaces. If one is empty there is no time, rather than midnight."""
    if len(layout.timestamp) == 1:
        return row.cells[layout.timestamp[0]]
    parts = [identifier_in(str(cell)) for at in layout.timestamp if (cell := row.cells[at]) is not None]
    filled = [part for part in parts if part]
    return " ".join(filled) if len(filled) == len(layout.timestamp) else None


def _id_text(value: object) -> str:
    if value and isinstance(value, str):
        return value
    try:
        return record_id(value)
    except Refused as error:
        raise Refused(f"record.id: {error}") from None


def _too_wide(count: int, limit: int) -> str:
    return f"{count} columns with the id, but a record holds {limit}; choose some with --columns"


def check_width(layout: Layout, row: FileRow, limit: int) -> None:
    """An export has a column for each key of any event, so there only the filled cells count."""
    used = layout.properties.values()
    count = 1 + (sum(bool(row.cells[at].strip()) for at in used) if layout.prefixed else len(used))
    if count > limit:
        raise Invalid("", _too_wide(count, limit))
