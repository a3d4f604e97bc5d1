"""Sending a file's events in batches, and keeping the rows that are refused."""

import csv
import io
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from meterline.base.clock import SystemClock
from meterline.base.errors import Invalid
from meterline.base.http.body import MAX_BODY_BYTES
from meterline.base.values import exact_json
from meterline.base.values.cells import cell_for
from meterline.metering.events.batch import MAX_EVENTS
from meterline_cli.files.checks import FileEvent, checked
from meterline_cli.files.pace import Pace
from meterline_cli.files.rows import FileRow
from meterline_cli.output import DataWriter, data_output
from meterline_cli.remote import Failed, Remote


class Refusals:
    """The file is made only if there is something to put in it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.count = 0
        self.first: list[str] = []
        self._file: DataWriter | None = None
        self._opened = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def add(self, row: FileRow, cause: str) -> None:
        if not self._file:
            self._file = self._opened.enter_context(data_output(self.path, for_excel=True))
            csv.writer(self._file).writerow(["line", "cause", "row"])
        csv.writer(self._file).writerow([row.line, cell_for(cause), cell_for(row.text or _as_csv(row))])
        self.count += 1
        if len(self.first) < 5:
            self.first.append(f"line {row.line}: {cause}")


def _as_csv(row: FileRow) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(row.cells)
    return text.getvalue()


class Upload:
    def __init__(self, remote: Remote | None, refusals: Refusals) -> None:
        """Without a remote, events are only checked."""
        self.accepted = 0
        self._remote = remote
        self._refusals = refusals
        self._now = SystemClock().now()
        self._batch: list[tuple[FileRow, bytes]] = []
        self._size = 1
        self._pace = remote and Pace(remote)

    def add(self, row: FileRow, event: FileEvent) -> None:
        try:
            checked(event, self._now)
        except Invalid as error:
            self._refusals.add(row, str(error))
            return
        data = exact_json.dumps(event).encode()
        if len(self._batch) == MAX_EVENTS or self._size + len(data) + 1 > MAX_BODY_BYTES:
            self.flush()
        self._batch.append((row, data))
        self._size += len(data) + 1

    def flush(self) -> None:
        batch, self._batch, self._size = self._batch, [], 1
        if self._pace and batch:
            self._pace.wait()
        failures = self._send(self._remote, [data for _, data in batch]) if self._remote and batch else {}
        for index, cause in failures.items():
            self._refusals.add(batch[index][0], cause)
        self.accepted += len(batch) - len(failures)

    @staticmethod
    def _send(remote: Remote, events: list[bytes]) -> dict[int, str]:
        try:
            reply = remote.post("/v1/events/batch", b"[" + b",".join(events) + b"]")
        except Failed as failed:
            # A batch without any valid event is a 400, with one error for each.
            places = [each["path"].partition(".") for each in failed.errors]
            if [place[0] for place in places] != [str(index) for index in range(len(events))]:
                raise
            return {at: f"{places[at][2]}: {each['message']}" for at, each in enumerate(failed.errors)}
        return {each["index"]: each["error"] for each in reply["events_failed"]}
