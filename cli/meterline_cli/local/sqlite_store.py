"""The SQLite engine, for the local stack.

It holds itself to DynamoDB's limits, so code that works here fits there. A change record commits
with its write, and a commit is on disk before it returns, or else before the `each` that it is part of.
"""

import base64
import json
import operator
import sqlite3
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from meterline.base.clock import SECOND, Clock
from meterline.base.errors import Unavailable
from meterline.base.storage import ConditionFailed, Page, Query, Store, size_of
from meterline.base.storage.items import (
    EXPIRES,
    INDEX,
    MAX_ITEM_BYTES,
    MAX_TRANSACTION_BYTES,
    MAX_TRANSACTION_ITEMS,
    Check,
    Clause,
    Condition,
    Delete,
    Item,
    Key,
    Put,
    Table,
    Update,
    Write,
)
from meterline.base.storage.store import R, T

_PAGE_BYTES = 1024 * 1024
_BUSY_SECONDS = 5
_TESTS: dict[str, Callable[[Any, Any], bool]] = {"=": operator.eq, "<>": operator.ne, "<": operator.lt}

# Keys are UTF-8 blobs, which sort as DynamoDB's strings do and may hold any character.
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA secure_delete = ON;
PRAGMA wal_autocheckpoint = 8000;
PRAGMA cache_size = -16000;
CREATE TABLE IF NOT EXISTS items (
    tbl TEXT, pk BLOB, sk BLOB, ix BLOB, expires INTEGER, body TEXT NOT NULL, PRIMARY KEY (tbl, pk, sk)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS by_ix ON items (tbl, ix, sk, pk) WHERE ix IS NOT NULL;
CREATE INDEX IF NOT EXISTS by_expiry ON items (expires) WHERE expires IS NOT NULL;
CREATE TABLE IF NOT EXISTS changes (seq INTEGER PRIMARY KEY AUTOINCREMENT, tbl TEXT, old TEXT, new TEXT);
CREATE INDEX IF NOT EXISTS by_table ON changes (tbl, seq);
CREATE TABLE IF NOT EXISTS readers (tbl TEXT, name TEXT, seq INTEGER NOT NULL, PRIMARY KEY (tbl, name));
"""


_ENCODER = json.JSONEncoder(default=lambda value: [base64.b64encode(value).decode()])
"""No value is a list, so a list stands for bytes."""


def item_from(body: str) -> Item:
    item: Item = json.loads(body)
    if '": ["' in body:
        item = {
            name: base64.b64decode(each[0]) if isinstance(each, list) else each for name, each in item.items()
        }
    return item


class _Group(threading.local):
    """The commits of one `each`, which wait for the disk together."""

    is_open = False
    has_commits = False


class SqliteStore(Store):
    def __init__(self, path: Path | str, clock: Clock, streams: Collection[Table]) -> None:
        super().__init__(clock)
        self._streams = streams
        self._lock = threading.RLock()
        self._db = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
        self._db.executescript(_SCHEMA)
        self._group = _Group()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def connection(self, *, writing: bool = False) -> Iterator[sqlite3.Connection]:
        """Sole use of the database, inside one transaction."""
        self.check_deadline()
        with self._lock:
            try:
                if writing:
                    self._group.has_commits = self._group.is_open
                    self._db.execute(f"PRAGMA synchronous = {'NORMAL' if self._group.is_open else 'FULL'}")
                self._db.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
                with self._db:
                    yield self._db
            except sqlite3.OperationalError as error:
                raise Unavailable(f"Local storage failed ({error}); send the request again") from error

    def each(self, work: Callable[[T], R], inputs: Sequence[T]) -> list[R]:
        if self._group.is_open or len(inputs) < 2:
            return super().each(work, inputs)
        self._group.is_open, self._group.has_commits = True, False
        try:
            return super().each(work, inputs)
        finally:
            self._group.is_open = False
            if self._group.has_commits:  # the log is in order, so any write takes those before it to disk
                with self.until(None).connection(writing=True) as db:
                    db.execute("PRAGMA user_version = 0")

    def get(self, key: Key) -> Item | None:
        with self.connection():
            return self._read(key)

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        with self.connection():
            return {key: item for key in keys if (item := self._read(key))}

    def query(self, query: Query, limit: int, after: Item | None = None) -> Page:
        low, high = (bound.encode() for bound in query.between) if query.between else (b"", b"\xff")
        order, beyond = ("DESC", "<") if query.descending else ("ASC", ">")
        source = "INDEXED BY by_ix WHERE ix" if query.index else "WHERE pk"
        sql = f"SELECT body FROM items {source} = ? AND tbl = ? AND sk BETWEEN ? AND ?"
        resume: tuple[bytes, ...] = ()
        if after:
            resume = (after["sk"].encode(), after["pk"].encode())
            low, high = (low, resume[0]) if query.descending else (resume[0], high)
            sql += f" AND (+sk, +pk) {beyond} (?, ?)"
        values = (query.partition.encode(), query.table, low, high, *resume)
        return self._page(f"{sql} ORDER BY sk {order}, pk {order}", values, limit)

    def scan(self, table: Table, limit: int, after: Item | None = None) -> Page:
        start = (after["pk"].encode(), after["sk"].encode()) if after else (b"", b"")
        sql = "SELECT body FROM items WHERE tbl = ? AND (pk, sk) > (?, ?) ORDER BY pk, sk"
        return self._page(sql, (table, *start), limit)

    def estimate(self, table: Table) -> int:
        with self.connection() as db:
            return int(db.execute("SELECT count(*) FROM items WHERE tbl = ?", (table,)).fetchone()[0])

    def _page(self, sql: str, values: Sequence[object], limit: int) -> Page:
        items: list[Item] = []
        size = 0
        with self.connection() as db:
            for (body,) in db.execute(sql, values):
                items.append(item_from(body))
                size += len(body)
                if len(items) == limit or size >= _PAGE_BYTES:
                    return Page(items, items[-1])
        return Page(items, None)

    def write(self, write: Put | Delete) -> None:
        with self.connection(writing=True):
            self._apply(write)

    def update(self, update: Update) -> Item | None:
        with self.connection(writing=True):
            old = self._read(update.key)
            count = (old or {}).get(update.counter, 0) + 1
            kept = {name: value for name, value in (old or {}).items() if name not in update.dropped}
            attributes = {**kept, **update.attributes, update.counter: count}
            self._apply(Put(update.key, attributes, update.condition))
            return old

    def transact(self, writes: Sequence[Write]) -> None:
        if not 0 < len(writes) <= MAX_TRANSACTION_ITEMS:
            raise ValueError(f"A transaction takes 1 to {MAX_TRANSACTION_ITEMS} items, not {len(writes)}")
        if len({write.key for write in writes}) < len(writes):
            raise ValueError("A transaction may touch an item only once")
        with self.connection(writing=True):
            if sum(self._apply(write) for write in writes) > MAX_TRANSACTION_BYTES:
                raise ValueError("A transaction takes at most 4 MB")

    def expire(self) -> None:
        """Remove the items whose time is up, as DynamoDB's time to live does."""
        with self.connection(writing=True) as db:
            db.execute("DELETE FROM items WHERE expires < ?", (self.clock.now() // SECOND,))

    def rewrite_files(self) -> bool:
        """Leave nothing on disk but what is stored now. False if another process's reading prevents it.

        `secure_delete` is not enough: the log keeps old pages, and a page that has been rebalanced keeps
        copies of rows in its unused part.
        """
        with self._lock:
            try:
                # The first look spares a log that cannot be emptied a whole copy of the database.
                if not self._empty_log():
                    return False
                self._db.execute("VACUUM")
                return self._empty_log()
            except sqlite3.OperationalError as error:
                raise Unavailable(f"Local storage failed ({error})") from error

    def _empty_log(self) -> bool:
        self._db.execute("PRAGMA busy_timeout = 0")
        try:
            is_busy, _, _ = self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            return not is_busy
        finally:
            self._db.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")

    def _read(self, key: Key) -> Item | None:
        sql = "SELECT body FROM items WHERE tbl = ? AND pk = ? AND sk = ?"
        found = self._db.execute(sql, _columns(key)).fetchone()
        return item_from(found[0]) if found else None

    def _apply(self, write: Write) -> int:
        """Returns the bytes written."""
        old = self._read(write.key)
        if not _holds(write.condition, old or {}):
            raise ConditionFailed(old)
        if isinstance(write, Check):
            return 0
        new, body, size = None, None, 0
        if isinstance(write, Delete):
            self._db.execute("DELETE FROM items WHERE tbl = ? AND pk = ? AND sk = ?", _columns(write.key))
        else:
            new = write.item
            if (size := size_of(new)) > MAX_ITEM_BYTES:
                raise ValueError("An item takes at most 400 KB")
            body = _ENCODER.encode(new)
            index = new[INDEX].encode() if INDEX in new else None
            values = (*_columns(write.key), index, new.get(EXPIRES), body)
            self._db.execute("INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?)", values)
        if write.key.table in self._streams and old != new:
            change = (write.key.table, _ENCODER.encode(old) if old else None, body)
            self._db.execute("INSERT INTO changes (tbl, old, new) VALUES (?, ?, ?)", change)
        return size


def _columns(key: Key) -> tuple[str, bytes, bytes]:
    pk, sk = key.pk.encode(), key.sk.encode()
    if not (0 < len(pk) <= 2048 and 0 < len(sk) <= 1024):
        raise ValueError("A partition key takes 1 to 2048 bytes, and a sort key 1 to 1024")
    return key.table, pk, sk


def _holds(condition: Condition, item: Item) -> bool:
    return not condition or any(all(_passes(clause, item) for clause in clauses) for clauses in condition)


def _passes(clause: Clause, item: Item) -> bool:
    if clause.attribute not in item:
        return clause.test in ("absent", "<>")
    return clause.test != "absent" and bool(_TESTS[clause.test](item[clause.attribute], clause.value))
