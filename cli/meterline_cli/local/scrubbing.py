"""Taking deleted events and customers out of the bytes of the local stack's files.

A deletion leaves a mark before its change is acknowledged, so no crash forgets it. Once every change up to
the mark has been read, nothing holds the deleted values any more, and the files are written afresh.
"""

import threading
from collections.abc import Sequence

from meterline.base.clock import MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Table, partition
from meterline.base.telemetry import log_failure
from meterline.metering.customers.repository import CUSTOMERS
from meterline_cli.local.feeds import Record, SqliteFeed
from meterline_cli.local.sqlite_store import SqliteStore

_REST = 20
"""A rewrite holds up every request, so the next waits this many times as long as the last one took."""

# The first mark is for what was deleted before there were marks.
_CREATE = "CREATE TABLE IF NOT EXISTS scrub_marks AS SELECT 0 AS seq"
_MARK = "INSERT INTO scrub_marks SELECT max(seq) FROM changes"
_PASSED = (
    "SELECT max(seq) FROM scrub_marks AS mark WHERE NOT EXISTS (SELECT 1 FROM changes WHERE seq <= mark.seq)"
)


class Scrubber:
    def __init__(self, store: SqliteStore) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._not_before = 0

    def scrub_if_due(self) -> None:
        clock = self._store.clock
        with self._lock:
            if (began := clock.now()) < self._not_before:
                return
            with self._store.connection() as db:
                (passed,) = db.execute(_PASSED).fetchone()
            if passed is None:
                return
            try:
                if self._store.rewrite_files():
                    with self._store.connection(writing=True) as db:
                        db.execute("DELETE FROM scrub_marks WHERE seq <= ?", (passed,))
                self._not_before = clock.now() + max(_REST * (clock.now() - began), SECOND)
            except Unavailable as error:  # such as a full disk; counting does not depend on it
                log_failure("Deleted values are still in the database's files; this is tried again", error)
                self._not_before = clock.now() + MINUTE


class ScrubbingFeed(SqliteFeed):
    def __init__(self, store: SqliteStore, table: Table, reader: str, scrubber: Scrubber) -> None:
        super().__init__(store, table, reader)
        self._scrubber = scrubber
        with store.connection(writing=True) as db:
            db.execute(_CREATE)

    def read(self, limit: int) -> list[Record]:
        self._scrubber.scrub_if_due()
        return super().read(limit)

    def acknowledge(self, records: Sequence[Record]) -> None:
        if any(map(_erases, records)):
            with self._store.connection(writing=True) as db:
                db.execute(_MARK)
        super().acknowledge(records)


def _erases(record: Record) -> bool:
    change = record["dynamodb"]
    if record["eventName"] == "REMOVE" and change["Keys"]["pk"]["S"].startswith(partition(CUSTOMERS.kind)):
        return True
    return "record" in change.get("OldImage", {}) and "record" not in change.get("NewImage", {})
