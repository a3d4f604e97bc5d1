"""The DynamoDB engine.

Retries happen here rather than in boto3, so that the deadline is checked before each one: a call
outlasts the deadline by at most one connect and one read timeout. Throttling passes by itself, so it
is waited out until the deadline. Any other trouble gets a few tries.
"""

import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import botocore.session
from botocore.config import Config
from botocore.exceptions import ClientError, HTTPClientError
from botocore.exceptions import ConnectionError as CannotConnect

from meterline.base.clock import MINUTE, Clock, attempts, attempts_until
from meterline.base.errors import Unavailable
from meterline.base.storage import passthrough, wire
from meterline.base.storage.items import INDEX, Check, Delete, Item, Key, Put, Table, Update, Write
from meterline.base.storage.store import INDEX_LAG, ConditionFailed, OutOfTime, Page, Query, Store, chunks
from meterline.base.telemetry import log_failure

INDEX_NAME = "AcrossCustomers"
THREADS = 8
TRIES = 7
PATIENCE = 5 * MINUTE
"""How long one call waits out throttling where there is no deadline, as in the audit and a restore.
It is within the 10 minutes for which DynamoDB remembers a transaction's token."""

CONFIG = Config(
    connect_timeout=1,
    read_timeout=4,
    retries={"mode": "standard", "total_max_attempts": 1},
    max_pool_connections=2 * THREADS,
    tcp_keepalive=True,
    parameter_validation=False,  # with passthrough, it would be shown an empty request
)

_THROTTLED = {"ProvisionedThroughputExceededException", "ThrottlingException", "RequestLimitExceeded"}
_THROTTLED_ITEM = {"ThrottlingError", "ProvisionedThroughputExceeded"}
_PASSING = {"TransactionConflictException", "TransactionInProgressException"}
_ACTIONS = {Put: "Put", Delete: "Delete", Check: "ConditionCheck"}
_TROUBLE = "Storage is busy or cannot be reached"


def client(session: Any = None, endpoint: str | None = None) -> Any:
    """From a boto3 session, or else straight from botocore: the same client, and a shorter cold start."""
    make = session.client if session else botocore.session.get_session().create_client
    made = make("dynamodb", endpoint_url=endpoint, config=CONFIG)
    passthrough.install(made)
    return made


class DynamoStore(Store):
    index_lag = INDEX_LAG

    def __init__(self, dynamodb: Any, tables: Mapping[Table, str], clock: Clock, threads: int = THREADS):
        super().__init__(clock, threads)
        self.client = dynamodb
        self.tables = tables

    def get(self, key: Key) -> Item | None:
        reply = self._call(
            "get_item", TableName=self.tables[key.table], Key=wire.key_of(key), ConsistentRead=True
        )
        return wire.decode(reply["Item"]) if "Item" in reply else None

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        found: dict[Key, Item] = {}
        for some in self.each(self._get_hundred, chunks(list(dict.fromkeys(keys)), 100)):
            found.update(some)
        return found

    def _get_hundred(self, keys: Sequence[Key]) -> dict[Key, Item]:
        tables = {self.tables[key.table]: key.table for key in keys}
        wanted = {
            name: {"Keys": [wire.key_of(key) for key in keys if key.table is table], "ConsistentRead": True}
            for name, table in tables.items()
        }
        found = {}
        # A throttled batch read succeeds with some keys left over. They are unread, not absent.
        for _ in self._while_throttled():
            reply = self._call("batch_get_item", RequestItems=wanted)
            for name, items in reply["Responses"].items():
                for item in map(wire.decode, items):
                    found[Key(tables[name], item["pk"], item["sk"])] = item
            unread = reply.get("UnprocessedKeys", {})
            wanted = {name: {"Keys": rest["Keys"], "ConsistentRead": True} for name, rest in unread.items()}
            if not wanted:
                break
        return found

    def query(self, query: Query, limit: int, after: Item | None = None) -> Page:
        condition = f"{INDEX if query.index else 'pk'} = :partition"
        values = {":partition": query.partition}
        if query.between:
            if query.between[0] > query.between[1]:
                return Page([], None)
            condition += " AND sk BETWEEN :low AND :high"
            values[":low"], values[":high"] = _just_outside(*query.between) if query.index else query.between
        return self._page(
            "query",
            after,
            TableName=self.tables[query.table],
            KeyConditionExpression=condition,
            ExpressionAttributeValues=wire.encode(values),
            ScanIndexForward=not query.descending,
            Limit=limit,
            **({"IndexName": INDEX_NAME} if query.index else {"ConsistentRead": True}),
        )

    def scan(self, table: Table, limit: int, after: Item | None = None) -> Page:
        return self._page("scan", after, TableName=self.tables[table], Limit=limit, ConsistentRead=True)

    def estimate(self, table: Table) -> int:
        return int(self._call("describe_table", TableName=self.tables[table])["Table"]["ItemCount"])

    def _page(self, operation: str, after: Item | None, **parameters: Any) -> Page:
        if after:
            parameters["ExclusiveStartKey"] = wire.encode(after)
        reply = self._call(operation, **parameters)
        last = reply.get("LastEvaluatedKey")
        return Page([wire.decode(item) for item in reply["Items"]], wire.decode(last) if last else None)

    def write(self, write: Put | Delete) -> None:
        self._call(
            "put_item" if isinstance(write, Put) else "delete_item",
            own=write.item if isinstance(write, Put) else None,
            ReturnValuesOnConditionCheckFailure="ALL_OLD",
            **wire.write_parameters(write, self.tables[write.key.table]),
        )

    def update(self, update: Update) -> Item | None:
        reply = self._call(
            "update_item",
            ReturnValues="ALL_OLD",
            ReturnValuesOnConditionCheckFailure="ALL_OLD",
            **wire.update_parameters(update, self.tables[update.key.table]),
        )
        return wire.decode(reply["Attributes"]) if reply.get("Attributes") else None

    def transact(self, writes: Sequence[Write]) -> None:
        actions = [
            {_ACTIONS[type(write)]: wire.write_parameters(write, self.tables[write.key.table])}
            for write in writes
        ]
        # With one token for all tries, a transaction whose reply was lost reports success.
        self._call("transact_write_items", TransactItems=actions, ClientRequestToken=secrets.token_hex(16))

    def _call(self, operation: str, own: Item | None = None, **parameters: Any) -> wire.Wire:
        """`own` is the item being put: finding it stored after a lost reply is success."""
        for attempt in attempts(self.clock, _TROUBLE, TRIES):
            try:
                return self._admitted(operation, parameters)
            except OutOfTime:
                # After a try that failed, the time has gone on storage, and less work would not mend that.
                if attempt:
                    raise Unavailable(f"{_TROUBLE}; send the request again") from None
                raise
            except (CannotConnect, HTTPClientError):
                continue
            except ClientError as error:
                try:
                    _raise_unless_passing(error)
                except ConditionFailed as failed:
                    if not (attempt and own and failed.current == own):
                        raise
                    break
        return {}

    def _admitted(self, operation: str, parameters: Mapping[str, Any]) -> wire.Wire:
        """Make a call, again and again until DynamoDB has the capacity for it."""
        for _ in self._while_throttled():
            self.check_deadline()
            try:
                reply: wire.Wire = getattr(self.client, operation)(**parameters)
                break
            except ClientError as error:
                if not _is_throttling(error):
                    raise
        return reply

    def _while_throttled(self) -> Iterator[int]:
        deadline = self.clock.now() + PATIENCE if self.deadline is None else self.deadline
        return attempts_until(self.clock, "DynamoDB keeps throttling", deadline)


def _just_outside(low: str, high: str) -> tuple[str, str]:
    """DynamoDB Local stops at a page that ends on a bound, though other items of an index share that key."""
    return low[:-1] + chr(ord(low[-1]) - 1) + "\U0010ffff", high + "\x01"


def _reasons(error: ClientError) -> set[str]:
    """Why a transaction was cancelled."""
    return {reason.get("Code") for reason in error.response.get("CancellationReasons", ())}


def _is_throttling(error: ClientError) -> bool:
    code = error.response.get("Error", {}).get("Code")
    return code in _THROTTLED or bool(_reasons(error) & _THROTTLED_ITEM)


def _raise_unless_passing(error: ClientError) -> None:
    reply: Mapping[str, Any] = error.response
    code = reply.get("Error", {}).get("Code")
    if code == "ConditionalCheckFailedException":
        raise ConditionFailed(wire.decode(reply["Item"]) if "Item" in reply else None) from None
    if code == "TransactionCanceledException" and "ValidationError" not in _reasons(error):
        raise ConditionFailed from None
    if code in ("ValidationException", "TransactionCanceledException"):
        raise ValueError(str(error)) from None
    if code not in _PASSING and reply.get("ResponseMetadata", {}).get("HTTPStatusCode", 0) < 500:
        # A missing table or permission. It is no fault of the request, which has to be kept.
        log_failure("DynamoDB refused a call", error, operation=error.operation_name)
        raise Unavailable(
            f"Storage refused {error.operation_name} ({code}); check its tables and permissions"
        )
