"""Counting capacity units from the requests that are really made, by DynamoDB's rules.

A write costs a unit for each KB of the larger of the old and the new item, also when its condition
fails. A transaction costs double, also when it is cancelled. An index entry costs once more. A read
costs a unit for each 4 KB, and at least one for each key.
"""

import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from meterline.base.storage import (
    INDEX,
    Check,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Page,
    Put,
    Query,
    Store,
    Table,
    Update,
    Write,
    size_of,
    wire,
)

_Name = tuple[str, str, str]


def _units(size: int, per_unit: int) -> int:
    return max(1, -(-size // per_unit))


class Units:
    def __init__(self) -> None:
        self._stored: dict[_Name, tuple[int, bool]] = {}
        self.restart()

    def restart(self) -> None:
        self.written = self.read = self.cancelled = self.indexed = 0
        self.written_in: Counter[str] = Counter()
        """For each partition, without the index."""

    def so_far(self) -> "Units":
        copy = Units()
        copy.written, copy.read, copy.cancelled = self.written, self.read, self.cancelled
        copy.indexed, copy.written_in = self.indexed, self.written_in.copy()
        return copy

    def write(self, name: _Name, item: Item | None, factor: int, applied: bool) -> None:
        old, was_indexed = self._stored.get(name, (0, False))
        new, indexed = size_of(item or {}), INDEX in (item or {})
        self.written += (units := factor * _units(max(old, new), 1024))
        self.written_in[name[1]] += units
        if applied:
            self._stored[name] = (new, indexed)
            if indexed or was_indexed:
                self.written += (units := _units(max(old, new) + 100, 1024))
                self.indexed += units

    def get(self, found: Sequence[Item], asked: int) -> None:
        self.read += sum(_units(size_of(item), 4096) for item in found) + asked - len(found)

    def query(self, found: Sequence[Item]) -> None:
        self.read += _units(sum(map(size_of, found)), 4096)


class CountingClient:
    """In front of a DynamoDB client."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._lock = threading.Lock()
        self.units = Units()

    def __getattr__(self, operation: str) -> Any:
        def call(**request: Any) -> Any:
            reply = None
            try:
                reply = getattr(self._client, operation)(**request)
            finally:
                with self._lock:
                    self._count(operation, request, reply)
            return reply

        return call

    def _count(self, operation: str, request: dict[str, Any], reply: dict[str, Any] | None) -> None:
        done = reply is not None
        if operation == "transact_write_items":
            self.units.cancelled += not done
            for action in request["TransactItems"]:
                ((kind, parameters),) = action.items()
                self._write(parameters, 2, done and kind != "ConditionCheck")
        elif operation in ("put_item", "update_item", "delete_item"):
            self._write(request, 1, done)
        elif reply and operation == "batch_get_item":
            found = [wire.decode(item) for items in reply["Responses"].values() for item in items]
            self.units.get(found, sum(len(each["Keys"]) for each in request["RequestItems"].values()))
        elif reply:
            self.units.query([wire.decode(each) for each in reply.get("Items", [reply.get("Item", {})])])

    def _write(self, request: dict[str, Any], factor: int, applied: bool) -> None:
        keyed = wire.decode(request.get("Item") or request["Key"])
        item = keyed if "Item" in request else None
        if "UpdateExpression" in request:
            names = {"".join(request["ExpressionAttributeNames"].values()): ""}
            item = keyed | wire.decode(request["ExpressionAttributeValues"]) | names
        self.units.write((request["TableName"], keyed["pk"], keyed["sk"]), item, factor, applied)


class CountingStore(Store):
    """In front of any engine. SQLite is fast enough for a run that reaches a steady state."""

    def __init__(self, inner: Store) -> None:
        super().__init__(inner.clock)
        self._inner = inner
        self.units = Units()

    def get(self, key: Key) -> Item | None:
        return self.get_many([key]).get(key)

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        found = self._inner.get_many(asked := set(keys))
        self.units.get(list(found.values()), len(asked))
        return found

    def query(self, query: Query, limit: int, after: Item | None = None) -> Page:
        page = self._inner.query(query, limit, after)
        self.units.query(page.items)
        return page

    def scan(self, table: Table, limit: int, after: Item | None = None) -> Page:
        page = self._inner.scan(table, limit, after)
        self.units.query(page.items)
        return page

    def estimate(self, table: Table) -> int:
        return self._inner.estimate(table)

    def write(self, write: Put | Delete) -> None:
        try:
            self._inner.write(write)
        except ConditionFailed:
            self._count([write], 1, applied=False)
            raise
        self._count([write], 1, applied=True)

    def update(self, update: Update) -> Item | None:
        applied = False
        try:
            old, applied = self._inner.update(update), True
        finally:
            self.units.write(_name(update.key), self._inner.get(update.key), 1, applied)
        return old

    def transact(self, writes: Sequence[Write]) -> None:
        try:
            self._inner.transact(writes)
        except ConditionFailed:
            self.units.cancelled += 1
            self._count(writes, 2, applied=False)
            raise
        self._count(writes, 2, applied=True)

    def _count(self, writes: Sequence[Write], factor: int, applied: bool) -> None:
        for each in writes:
            item = each.item if isinstance(each, Put) else None
            self.units.write(_name(each.key), item, factor, applied and not isinstance(each, Check))


def _name(key: Key) -> _Name:
    return key.table, key.pk, key.sk
