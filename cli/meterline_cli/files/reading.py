"""A file as events.

The survey reads all of it and settles whatever could be read two ways, so that a file which is
ambiguous is refused before any of it is sent. A later pass gives the events.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import lru_cache

from meterline.base.clock import SystemClock
from meterline.base.errors import Invalid, Refused
from meterline.base.values import instants
from meterline.metering.events.schema import record_id
from meterline_cli.files.checks import FileEvent, checked
from meterline_cli.files.columns import Column, PlainColumn
from meterline_cli.files.forms import open_rows
from meterline_cli.files.ids import Repeats
from meterline_cli.files.layout import Layout, layout_of
from meterline_cli.files.mapping import RowMapping, check_width, time_in
from meterline_cli.files.omissions import Omissions
from meterline_cli.files.options import Options
from meterline_cli.files.rows import FileRow, folded
from meterline_cli.files.samples import Sample, SampleRows
from meterline_cli.files.source import Source
from meterline_cli.files.ties import Ties
from meterline_cli.files.w3c_log import W3cLog


class Reading:
    def __init__(self, source: Source, options: Options, measured: Collection[str]) -> None:
        self.rows = open_rows(source, options)
        self.notes = list(source.notes)
        self.omissions = Omissions(options, measured, self.rows.typed)
        self._ties = Ties()
        self._options = options
        self._now = SystemClock().now()
        self._layout = lru_cache(256)(lambda names: layout_of(names, options, measured, self.rows))
        self._mapping = RowMapping(options, self.rows.typed)
        self._makes_ids = False
        self._repeats = Repeats()
        self._samples = SampleRows()

    def survey(self, progress: Callable[[], None]) -> None:
        unfit: Refused | None = None
        for number, row in self._numbered(progress):
            self._mapping.made_ids.observe(row)
            if row.fault:
                continue
            try:
                layout = self._layout(row.names)
            except Refused as error:
                # A row that has its own columns is refused alone, unless no row fits.
                unfit = unfit or error
                if self.rows.varied:
                    continue
                break
            self._observe(number, row, layout)
        if unfit and not self._samples.rows:
            raise Invalid("", str(unfit))
        self.notes += [*self.rows.notes, *self.omissions.settle()]
        if isinstance(self.rows, W3cLog) and self._options.timezone != "UTC":
            self.notes.append("A W3C log's times are normally UTC, but --timezone reads them as local times.")
        self._mapping.times.settle()
        self._settle_columns()
        self._settle_repeats()
        if self._makes_ids:
            self._settle_made_ids(progress)

    def _numbered(self, progress: Callable[[], None]) -> Iterator[tuple[int, FileRow]]:
        for number, row in enumerate(self.rows, 1):
            if not number % 2000:
                progress()
            yield number, row

    def _observe(self, number: int, row: FileRow, layout: Layout) -> None:
        self._mapping.times.observe(row.line, time_in(row, layout))
        self.omissions.observe(row, layout)
        self._samples.observe(number, row, layout)
        if layout.id:
            with suppress(Refused):  # the row is refused when it is read
                event_type = self._mapping.event_type(row, layout)
                own_id = record_id(self._mapping.own_id(row, layout))
                self._repeats.observe(row.line, event_type, own_id, layout.id_is_assumed)
        else:
            self._makes_ids = True
        if self.rows.typed:
            return
        check_width(layout, row, self._options.max_properties)
        for key, at in layout.properties.items():
            if key not in self._mapping.columns:
                wanted = {folded(each) for each in self._options.text_columns}
                kind = PlainColumn if self.rows.plain_numbers and not self._options.decimal else Column
                self._mapping.columns[key] = kind(key, bool(wanted & {folded(key), folded(row.names[at])}))
            self._mapping.columns[key].observe(row.line, row.cells[at])

    def _settle_columns(self) -> None:
        marks = {
            kind for column in self._mapping.columns.values() if column.is_numeric for kind in column.seen
        }
        # Semicolons are how spreadsheets separate cells where the comma is the decimal mark.
        point_is_usual = "comma" not in marks and (self.rows.delimiter != ";" or "point" in marks)
        for column in self._mapping.columns.values():
            column.settle(self._options.decimal, point_is_usual)
            self.notes += column.notes

    def _settle_repeats(self) -> None:
        repeats, joined = self._repeats, "--id-column A,B if it takes several columns to tell rows apart"
        if line := repeats.first_assumed_line:
            fix = f"pass --id-column id if later rows should replace earlier ones, {joined}, or --make-ids"
            raise Invalid("", f"The column 'id' repeats a value at line {line}; {fix}")
        if repeats.count:
            self.notes.append(
                f"{repeats.count:,} rows repeat an id, first at line {repeats.first_line}. "
                f"The latest of each is kept, and the others do not count. Pass {joined}."
            )

    def _settle_made_ids(self, progress: Callable[[], None]) -> None:
        self.notes.append(
            "Ids are made from the file's content and each row's position, as no id column is used. "
            "Importing this file again changes nothing, but an edited copy counts as new events."
        )
        for number, row in self._numbered(progress):
            with suppress(Refused, Invalid):
                if not (row.fault or self._layout(row.names).id):
                    event = self._event(row, number)
                    timestamp = instants.parse(event["timestamp"])
                    self._ties.add(number, event["event_type"], event["customer_id"], timestamp)
        self._ties.settle()
        if self._ties.moved:
            self.notes.append(
                f"Of the rows that share a time, {self._ties.moved:,} will be stored microseconds later, "
                "so that `latest` takes the last in the file."
            )

    def samples(self) -> list[Sample]:
        samples = []
        for number, row in self._samples.rows.items():
            with suppress(Refused, Invalid):
                event = self._event(row, number)
                checked(event, self._now)
                has_made_id = not self._layout(row.names).id
                samples.append(
                    Sample(row.line, self._in_order(event, number), event["timestamp"], has_made_id)
                )
        return samples

    def __iter__(self) -> Iterator[tuple[FileRow, FileEvent | str]]:
        """Each row with its event, or with the reason why it gives none."""
        for number, row in enumerate(self.rows, 1):
            try:
                yield row, row.fault or self._in_order(self._event(row, number), number)
            except Refused as error:
                yield row, str(error)

    def _in_order(self, event: FileEvent, number: int) -> FileEvent:
        moved = self._ties.moved_to(number)
        return event if moved is None else {**event, "timestamp": instants.iso(moved)}

    def _event(self, row: FileRow, number: int) -> FileEvent:
        return self._mapping.event(row, self._layout(row.names), number)
