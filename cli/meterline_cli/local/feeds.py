"""A table's changes as DynamoDB stream records: at least once, and in order for each item.

On AWS, Lambda reads the stream. These feeds stand in for that in the local stack.
"""

import json
from collections.abc import Sequence
from typing import Any, Protocol

from meterline.base.storage import wire
from meterline.base.storage.items import Item, Table
from meterline_cli.local.sqlite_store import SqliteStore, item_from

Record = dict[str, Any]


class Feed(Protocol):
    def read(self, limit: int) -> list[Record]:
        """The oldest records that have not been acknowledged."""

    def acknowledge(self, records: Sequence[Record]) -> None:
        """Move past these, the first records of the last read."""


def stream_record(sequence: int, old: Item | None, new: Item | None) -> Record:
    item = new or old or {}
    images = {name: wire.encode(image) for name, image in (("OldImage", old), ("NewImage", new)) if image}
    return {
        "eventID": str(sequence),
        "eventName": "REMOVE" if not new else "MODIFY" if old else "INSERT",
        "eventSource": "aws:dynamodb",
        "dynamodb": {
            "Keys": wire.encode({"pk": item["pk"], "sk": item["sk"]}),
            **images,
            "SequenceNumber": str(sequence),
            "StreamViewType": "NEW_AND_OLD_IMAGES",
        },
    }


class SqliteFeed:
    """Its position is stored, and a change is kept until every reader of the table has passed it."""

    def __init__(self, store: SqliteStore, table: Table, reader: str) -> None:
        self._store = store
        self._names = {"tbl": table, "name": reader}
        with store.connection(writing=True) as db:
            db.execute("INSERT OR IGNORE INTO readers VALUES (:tbl, :name, 0)", self._names)

    def read(self, limit: int) -> list[Record]:
        with self._store.connection() as db:
            found = db.execute(
                "SELECT seq, old, new FROM changes WHERE tbl = :tbl"
                " AND seq > (SELECT seq FROM readers WHERE tbl = :tbl AND name = :name)"
                " ORDER BY seq LIMIT :limit",
                {**self._names, "limit": limit},
            ).fetchall()
        return [stream_record(seq, old and item_from(old), new and item_from(new)) for seq, old, new in found]

    def acknowledge(self, records: Sequence[Record]) -> None:
        if not records:
            return
        values = {**self._names, "seq": int(records[-1]["dynamodb"]["SequenceNumber"])}
        with self._store.connection(writing=True) as db:
            db.execute("UPDATE readers SET seq = max(seq, :seq) WHERE tbl = :tbl AND name = :name", values)
            db.execute(
                "DELETE FROM changes WHERE tbl = :tbl"
                " AND seq <= (SELECT min(seq) FROM readers WHERE tbl = :tbl)",
                values,
            )


def _records_as_sent(
    response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **_: object
) -> None:
    """Lambda passes on the service's JSON, whereas botocore would decode its binary values and times."""
    if response_dict["status_code"] == 200:
        customized_response_dict.update(json.loads(response_dict["body"]))
        response_dict["body"] = b"{}"


class DynamoFeed:
    """For emulators. Starts at the oldest record that the stream holds; its readers are idempotent."""

    def __init__(self, streams: Any, arn: str) -> None:
        streams.meta.events.register("before-parse.*.GetRecords", _records_as_sent, unique_id=__name__)
        self._streams = streams
        self._arn = arn
        self._positions: dict[str, str] = {}
        self._finished: set[str] = set()
        self._waiting: list[Record] = []

    def read(self, limit: int) -> list[Record]:
        if not self._waiting:
            self._fetch(min(limit, 1000))
        return self._waiting[:limit]

    def acknowledge(self, records: Sequence[Record]) -> None:
        del self._waiting[: len(records)]

    def _fetch(self, limit: int) -> None:
        shards = self._streams.describe_stream(StreamArn=self._arn)["StreamDescription"]["Shards"]
        unfinished = {shard["ShardId"] for shard in shards} - self._finished
        for shard in shards:
            # An item's order holds only if a shard is read to its end before its children.
            if shard["ShardId"] in unfinished and shard.get("ParentShardId") not in unfinished:
                self._waiting += self._next_records(shard["ShardId"], limit)

    def _next_records(self, shard: str, limit: int) -> list[Record]:
        # A kept iterator would expire, and on moto it goes deaf after any cancelled transaction.
        start = {"ShardIteratorType": "TRIM_HORIZON"}
        if shard in self._positions:
            start = {"ShardIteratorType": "AFTER_SEQUENCE_NUMBER", "SequenceNumber": self._positions[shard]}
        iterator = self._streams.get_shard_iterator(StreamArn=self._arn, ShardId=shard, **start)[
            "ShardIterator"
        ]
        for _ in range(2):  # an empty page need not be the last
            try:
                reply = self._streams.get_records(ShardIterator=iterator, Limit=limit)
            except self._streams.exceptions.TrimmedDataAccessException:
                if shard in self._positions:
                    raise
                break  # DynamoDB Local says so if a shard's first record came after the iterator was made
            if records := list(reply["Records"]):
                self._positions[shard] = records[-1]["dynamodb"]["SequenceNumber"]
                return records
            if not (iterator := reply.get("NextShardIterator")):
                self._finished.add(shard)
                break
        return []
