"""Counting capacity units from the requests that are really made, by DynamoDB's rules.

A write costs a unit for each KB of the larger of the old and the new item, also when its condition
fails. A transaction costs double, also when it is cancelled. An index entry costs once more. A read
costs a unit for each 4 KB, and at least one for each key.
"""

import threading
from typing import Any

from meterline.storage import INDEX, wire
from meterline.storage.items import size_of


def _units(size: int, per_unit: int) -> int:
    return max(1, -(-size // per_unit))


def _size(item: dict[str, Any] | None) -> int:
    return size_of(wire.decode(item or {}))


class CountingClient:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._lock = threading.Lock()
        self._stored: dict[tuple[str, str, str], tuple[int, bool]] = {}
        self.written = self.read = self.cancelled = 0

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
            self.cancelled += not done
            for action in request["TransactItems"]:
                ((kind, parameters),) = action.items()
                self._write(parameters, 2, done and kind != "ConditionCheck")
        elif operation in ("put_item", "update_item", "delete_item"):
            self._write(request, 1, done)
        elif reply and operation == "batch_get_item":
            found = [item for items in reply["Responses"].values() for item in items]
            asked = sum(len(each["Keys"]) for each in request["RequestItems"].values())
            self.read += sum(_units(_size(item), 4096) for item in found) + asked - len(found)
        elif reply:
            self.read += _units(sum(map(_size, reply.get("Items", [reply.get("Item")]))), 4096)

    def _write(self, request: dict[str, Any], factor: int, applied: bool) -> None:
        keyed = request.get("Item") or request["Key"]
        key = (request["TableName"], keyed["pk"]["S"], keyed["sk"]["S"])
        old, was_indexed = self._stored.get(key, (0, False))
        new, indexed = _size(request.get("Item")), INDEX in keyed
        if "UpdateExpression" in request:
            names = sum(map(len, request["ExpressionAttributeNames"].values()))
            new = _size(keyed) + _size(request["ExpressionAttributeValues"]) + names
        self.written += factor * _units(max(old, new), 1024)
        if applied:
            self._stored[key] = (new, indexed)
            self.written += _units(max(old, new) + 100, 1024) if indexed or was_indexed else 0
