"""`meterline export`."""

import csv
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Annotated, Any, Literal

import typer

from meterline.base.values import exact_json
from meterline.base.values.cells import cell_for
from meterline_cli.dates import End, Start, Timezone, date_range, iso_or_none
from meterline_cli.files.cells import identifier_cell_for
from meterline_cli.files.rows import RECORD_PREFIX
from meterline_cli.output import DataWriter, counted, data_output, note, progress_bar
from meterline_cli.remote import DEFAULT_URL, Remote, Url


def export(
    event_type: Annotated[
        list[str] | None, typer.Option(help="Repeat for several.", show_default="all")
    ] = None,
    customer: Annotated[str | None, typer.Option(help="Only this customer's events.")] = None,
    start: Start = None,
    end: End = None,
    timezone: Timezone = None,
    format: Annotated[
        Literal["csv", "jsonl"] | None, typer.Option(show_default="by the file's name, else csv")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", show_default="standard output")] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Write events in the format that `meterline import` reads."""
    since, until = date_range(start, end, timezone)
    remote = Remote(url)
    query = {
        "customer_id": customer,
        "timestamp_gte": iso_or_none(since),
        "timestamp_lte": iso_or_none(None if until is None else until - 1),
    }
    keys, count = {"id": None}, 0
    # The header needs every key, and an export that fails should leave no half of a file.
    with tempfile.TemporaryFile() as spool, progress_bar() as bar:
        task = bar.add_task("Exporting", total=None)
        for kind in event_type or list(remote.each("/v1/event-types")):
            for event in _events(remote, kind, query):
                keys.update(dict.fromkeys(event["record"]))
                spool.write(exact_json.dumps(event).encode() + b"\n")
                bar.update(task, description=f"Exporting, {(count := count + 1):,} events")
        bar.stop()
        spool.seek(0)
        as_lines = format == "jsonl" or (not format and output and output.suffix in (".jsonl", ".ndjson"))
        with data_output(output, for_excel=not as_lines) as target:
            if as_lines:
                for line in spool:
                    target.write(line.decode())
            else:
                _write_csv(spool, list(keys), target)
    note(f"{counted(count, 'event')} exported.")


def _events(remote: Remote, event_type: str, query: dict[str, str | None]) -> Iterator[dict[str, Any]]:
    """Oldest first: a replacement only moves an event later, so none is missed while this runs."""
    cursor = None
    while True:
        page = remote.get(
            "/v1/events", event_type=event_type, order="asc", take=100, limit=5000, cursor=cursor, **query
        )
        for event in page["data"]:
            yield {name: event[name] for name in ("timestamp", "event_type", "customer_id", "record")}
        if not (cursor := page["next_cursor"]):
            return


def _write_csv(spool: IO[bytes], keys: list[str], target: DataWriter) -> None:
    writer = csv.writer(target)
    writer.writerow(
        [
            "timestamp",
            "event_type",
            "customer_id",
            *(RECORD_PREFIX + identifier_cell_for(key) for key in keys),
        ]
    )
    for line in spool:
        event = exact_json.loads(line.decode())
        record = event["record"]
        identifiers = [event["timestamp"], event["event_type"], event["customer_id"], record["id"]]
        properties = [record.get(key) for key in keys if key != "id"]
        writer.writerow([*map(identifier_cell_for, identifiers), *map(cell_for, properties)])
