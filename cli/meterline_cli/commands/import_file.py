"""`meterline import`."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from meterline.base.auth import DEFAULT_MAX_PROPERTIES, HIGHEST_MAX_PROPERTIES
from meterline.base.errors import ApiError, Invalid
from meterline_cli.dates import Timezone, zone_name
from meterline_cli.files.options import DateOrder, DecimalMark, Options, names_in
from meterline_cli.files.reading import Reading
from meterline_cli.files.source import Source
from meterline_cli.files.stored import StoredEvents
from meterline_cli.files.upload import Refusals, Upload
from meterline_cli.output import counted, note, progress_bar
from meterline_cli.remote import DEFAULT_URL, Failed, Remote, Url


def _option(metavar: str, text: str, panel: str = "What the columns are") -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


_FORM = "How the file is written"


def import_file(
    file: Annotated[
        Path,
        typer.Argument(
            help="CSV, JSON Lines, a JSON array or a W3C log, plain or gzip. - reads standard input."
        ),
    ],
    event_type: Annotated[str | None, _option("T", "The type of every event.")] = None,
    customer: Annotated[str | None, _option("C", "The customer of every event.")] = None,
    customer_column: Annotated[str | None, _option("COL", "By default customer_id.")] = None,
    id_column: Annotated[
        str | None, _option("A[,B]", "One or several. By default record/id or id; without one, ids are made.")
    ] = None,
    id_prefix: Annotated[
        str | None, _option("NAME", "Keeps this file's ids apart from another file's.")
    ] = None,
    make_ids: Annotated[
        bool, typer.Option("--make-ids", help="Make ids even if a column is called id.")
    ] = False,
    timestamp_column: Annotated[
        str | None,
        _option("A[,B]", "One, or a date and a time. By default timestamp; in a W3C log, date,time."),
    ] = None,
    header: Annotated[str | None, _option("A,B", "Names the columns of CSV that has no header row.")] = None,
    columns: Annotated[
        str | None, _option("A,B", "The columns for the record. By default all the rest.")
    ] = None,
    text_columns: Annotated[
        str, _option("A,B", "Columns that are text whatever they look like.", _FORM)
    ] = "",
    encoding: Annotated[str | None, _option("NAME", "A code page, such as cp1252.", _FORM)] = None,
    decimal: Annotated[DecimalMark | None, _option("point|comma", "The decimal mark.", _FORM)] = None,
    date_order: Annotated[
        DateOrder | None, _option("dmy|mdy", "For dates such as 03/04/2025.", _FORM)
    ] = None,
    time_format: Annotated[
        str | None, _option("FORMAT", "A strptime pattern, such as %d.%m.%Y %Hh%M.", _FORM)
    ] = None,
    timezone: Timezone = "UTC",
    epoch_seconds: Annotated[
        bool, typer.Option("--epoch-seconds", help="Numeric times are seconds.")
    ] = False,
    max_properties: Annotated[
        int,
        typer.Option(
            min=DEFAULT_MAX_PROPERTIES,
            max=HIGHEST_MAX_PROPERTIES,
            help="The workspace's limit, if it was raised.",
        ),
    ] = DEFAULT_MAX_PROPERTIES,
    replace: Annotated[
        bool, typer.Option("--replace", help="Replace a file that had the same cells under other headers.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Check the file and send nothing.")] = False,
    refused: Annotated[
        Path | None, typer.Option(help="Where refused rows go.", show_default="./FILE.refused.csv")
    ] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Load events from a file. Running it again changes nothing. Exits with 1 if rows were refused."""
    if customer and customer_column:
        raise Invalid("--customer", "cannot be given with --customer-column")
    if make_ids and id_column:
        raise Invalid("--make-ids", "cannot be given with --id-column")
    if time_format and (date_order or epoch_seconds):
        raise Invalid("--time-format", "cannot be given with --date-order or --epoch-seconds")
    if id_prefix == "":
        raise Invalid("--id-prefix", "must not be empty")
    if header is not None and not names_in(header):
        raise Invalid("--header", "must name the columns, such as at,customer_id,seconds")
    options = Options(
        event_type=event_type,
        customer=customer,
        customer_column=customer_column,
        id_column=id_column,
        id_prefix=id_prefix,
        make_ids=make_ids,
        timestamp_column=timestamp_column,
        header=None if header is None else tuple(header.split(",")),
        columns=None if columns is None else names_in(columns),
        text_columns=names_in(text_columns),
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        timezone=zone_name(timezone),
        time_format=time_format,
        epoch_seconds=epoch_seconds,
        max_properties=max_properties,
    )
    remote = None if dry_run else Remote(url)
    report = refused or Path(f"{'input' if str(file) == '-' else file.name}.refused.csv")
    if report.resolve() == file.resolve():
        raise Invalid("--refused", "is the file that is being imported; name another")
    with _rereadable(file) as path, Refusals(report) as refusals:
        accepted = _run(Source(path, encoding), options, remote, refusals, replace)
    outcome = "valid; nothing was sent" if dry_run else "imported"
    print(f"{counted(accepted, 'event')} {outcome}. {counted(refusals.count, 'row')} refused.")
    if refusals.count:
        for line in refusals.first:
            note(line)
        note(f"All refused rows, with their causes, are in {report}")
        raise typer.Exit(1)


@contextmanager
def _rereadable(file: Path) -> Iterator[Path]:
    """A pipe can be read only once."""
    if str(file) != "-" and file.is_file():
        yield file
        return
    with (
        tempfile.NamedTemporaryFile() as copy,
        sys.stdin.buffer if str(file) == "-" else file.open("rb") as pipe,
    ):
        shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)


def _run(source: Source, options: Options, remote: Remote | None, refusals: Refusals, replace: bool) -> int:
    reading = Reading(source, options, _measured(remote, options.event_type))
    upload = Upload(remote, refusals)
    with progress_bar() as bar:
        task = bar.add_task("Checking", total=source.size)
        reading.survey(lambda: bar.update(task, completed=source.position))
        replaced = _compare_with_stored(reading, remote, replace) if remote else []
        for line in [*reading.notes, *replaced]:
            note(line)
        bar.reset(task, description="Sending" if remote else "Reading")
        try:
            for number, (row, event) in enumerate(reading, 1):
                if isinstance(event, str):
                    refusals.add(row, event)
                else:
                    upload.add(row, event)
                if not number % 1000:
                    bar.update(task, completed=source.position)
                if not number % 100_000 and bar.disable:
                    note(f"{number:,} rows, {100 * source.position // source.size}%")
            upload.flush()
        except (ApiError, KeyboardInterrupt):
            note(f"Stopped after {upload.accepted:,} events. It is safe to run the same command again.")
            raise
    return upload.accepted


def _compare_with_stored(reading: Reading, remote: Remote, replace: bool) -> list[str]:
    stored = StoredEvents(remote, reading.samples(), reading.omissions.names)
    if not replace:
        stored.refuse_another_files()
    return stored.notes()


def _measured(remote: Remote | None, event_type: str | None) -> set[str]:
    """The properties that aggregators name, so that a header in another case still feeds them."""
    try:
        aggregators = list(remote.each("/v1/aggregators")) if remote else []
    except Failed as failed:
        if failed.status != 403:  # a key that may only ingest is enough to import
            raise
        return set()
    waiting = [each for each in aggregators if event_type in (None, each["entity"])]
    names = set()
    while waiting:
        each = waiting.pop()
        names.add(each.get("property"))
        waiting += each.get("where", each).get("fields", [])
    return names - {None}
