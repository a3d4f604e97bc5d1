"""A file as events, in two passes.

The first reads all of it and settles whatever could be read two ways, so that a file which is
ambiguous is refused before any of it is sent. The second gives the events.
"""

import hashlib
import re
import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from functools import lru_cache
from typing import Any

from meterline.errors import Invalid, Refused, quoted
from meterline.events.schema import MAX_PROPERTIES
from meterline.values.instants import iso
from meterline_cli.files.cells import MISSING, unescaped
from meterline_cli.files.columns import Column
from meterline_cli.files.layout import Layout, layout_of
from meterline_cli.files.options import Options
from meterline_cli.files.rows import FileRow, folded, open_rows
from meterline_cli.files.source import Source
from meterline_cli.files.times import Times

_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?E\+[0-9]{2}")


class Reading:
    def __init__(self, source: Source, options: Options, measured: Collection[str]) -> None:
        self.rows = open_rows(source, options.timestamp_column or "timestamp")
        self.notes = list(source.notes)
        self._options = options
        self._measured = measured
        self._layout = lru_cache(256)(lambda names: layout_of(names, options, measured, self.rows.typed))
        self._times = Times(options)
        self._columns: dict[str, Column] = {}
        self._fingerprint = ""

    def survey(self, progress: Callable[[], None]) -> None:
        # The customer is in the fingerprint, or a like file for another would replace these events.
        content = hashlib.sha256((self._options.customer or "").encode(errors="replace"))
        layouts: dict[bool, Layout] = {}
        # On disk, as the ids of a large file would not fit in memory.
        with closing(sqlite3.connect("")) as ids:
            ids.execute("CREATE TABLE ids (id BLOB PRIMARY KEY) WITHOUT ROWID")
            repeats, first_repeat = 0, 0
            for number, row in enumerate(self.rows):
                if not number % 2000:
                    progress()
                content.update(ascii([str(cell).strip() for cell in row.cells]).encode())
                if not (layout := self._observe(row)):
                    continue
                layouts.setdefault(layout.id is None, layout)
                if layout.id is not None and (name := _text(row.cells[layout.id], self.rows.typed)):
                    kind = "" if layout.event_type is None else str(row.cells[layout.event_type]).strip()
                    key = hashlib.blake2b(ascii((kind, str(name))).encode(), digest_size=12).digest()
                    if not ids.execute("INSERT OR IGNORE INTO ids VALUES (?)", (key,)).rowcount:
                        repeats, first_repeat = repeats + 1, first_repeat or row.line
        self._fingerprint = content.hexdigest()[:16]
        self._settle()
        for layout in layouts.values():
            self._explain(layout, repeats, first_repeat)

    def _observe(self, row: FileRow) -> Layout | None:
        if row.fault:
            return None
        try:
            layout = self._layout(row.names)
        except Refused as error:
            if self.rows.typed:  # each line has its own keys, so it is refused alone
                return None
            raise Invalid("", str(error)) from None
        self._times.observe(row.line, row.cells[layout.timestamp])
        if not self.rows.typed:
            _check_width(layout, row)
            for key, at in layout.properties.items():
                if key not in self._columns:
                    wanted = {folded(each) for each in self._options.text_columns}
                    self._columns[key] = Column(key, bool(wanted & {folded(key), folded(row.names[at])}))
                self._columns[key].observe(row.line, row.cells[at])
        return layout

    def _settle(self) -> None:
        self._times.settle()
        marks = {kind for column in self._columns.values() if column.is_numeric for kind in column.seen}
        # Semicolons are how spreadsheets separate cells where the comma is the decimal mark.
        point_is_usual = "comma" not in marks and (self.rows.delimiter != ";" or "point" in marks)
        for column in self._columns.values():
            column.settle(self._options.decimal, point_is_usual)
            self.notes += filter(None, [column.warning])

    def _explain(self, layout: Layout, repeats: int, first_repeat: int) -> None:
        if layout.id is None:
            self.notes.append(
                "Ids are made from the file's content and each row's position, as no id column is used. "
                "Importing this file again changes nothing, but an edited copy counts as new events."
            )
        elif repeats and layout.id_is_assumed:
            fix = "pass --id-column id if later rows should replace earlier ones, or --make-ids if not"
            raise Invalid("", f"The column 'id' repeats a value at line {first_repeat}; {fix}")
        elif repeats:
            self.notes.append(
                f"{repeats:,} rows repeat an id, first at line {first_repeat}. The latest of each is kept."
            )
        if layout.unused:
            self.notes.append(
                f"Columns without record/ are left out: {', '.join(map(quoted, layout.unused))}."
            )
        for key in layout.properties.keys() - set(self._measured):
            for other in (each for each in self._measured if folded(each) == folded(key)):
                self.notes.append(
                    f"An aggregator measures {quoted(other)}, which is not the same as {quoted(key)}."
                )

    def __iter__(self) -> Iterator[tuple[FileRow, dict[str, Any] | str]]:
        """Each row with its event, or with the reason why it gives none."""
        for number, row in enumerate(self.rows, 1):
            try:
                yield row, row.fault or self._event(row, number)
            except Refused as error:
                yield row, str(error)

    def _event(self, row: FileRow, number: int) -> dict[str, Any]:
        layout, options, cells, typed = self._layout(row.names), self._options, row.cells, self.rows.typed

        def part(at: int | None, name: str, given: str | None) -> Any:
            if at is None:
                return given
            if (value := _text(cells[at], typed)) is None:
                raise Refused(f"{name}: is missing")
            if not typed and _ROUNDED.fullmatch(cells[at].strip()):
                raise Refused(
                    f"{name}: {quoted(value)} has lost digits in a spreadsheet; format the column as text"
                )
            return value

        try:
            timestamp = self._times.read(cells[layout.timestamp])
        except Refused as error:
            raise Refused(f"timestamp: {error}") from None
        record = {"id": part(layout.id, "record.id", f"{self._fingerprint}-{number}")}
        for key, at in layout.properties.items():
            if (value := cells[at] if typed else self._columns[key].value(cells[at])) is not None or typed:
                record[key] = value
        if len(record) > MAX_PROPERTIES:
            raise Refused(_too_wide(len(record)))
        customer = part(layout.customer, "customer_id", options.customer)
        return {
            "customer_id": str(customer) if type(customer) is int else customer,
            "event_type": part(layout.event_type, "event_type", options.event_type),
            "timestamp": iso(timestamp),
            "record": record,
        }


def _text(cell: Any, typed: bool) -> Any:
    """An identifier is never read as a number. None if it is missing."""
    if typed:
        return cell
    if (marked := unescaped(cell)) is not None:
        return marked
    return None if cell.strip().lower() in MISSING else cell.strip()


def _too_wide(count: int) -> str:
    return f"{count} columns with the id, but a record holds {MAX_PROPERTIES}; choose some with --columns"


def _check_width(layout: Layout, row: FileRow) -> None:
    """An export has a column for each key of any event, so there only the filled cells count."""
    used = layout.properties.values()
    count = 1 + (sum(bool(row.cells[at].strip()) for at in used) if layout.prefixed else len(used))
    if count > MAX_PROPERTIES:
        raise Invalid("", _too_wide(count))
