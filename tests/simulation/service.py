"""DynamoDB's side of the wire: JSON in, JSON out, behind a real botocore client.

It promises no more than AWS's docs do. Only a single item is read or written at one instant: a transaction
shows one item at a time, and a batch or a query may be overtaken between two items.
"""

import json
from functools import cache
from types import SimpleNamespace

import botocore.session
from botocore import UNSIGNED
from botocore.awsrequest import AWSResponse
from botocore.config import Config
from botocore.exceptions import EndpointConnectionError, ReadTimeoutError

from meterline.base.storage import INDEX, MAX_TRANSACTION_ITEMS, Table, dynamodb, size_of, wire
from meterline.base.storage.items import MAX_ITEM_BYTES
from tests.simulation import expressions
from tests.simulation.scheduler import Process
from tests.simulation.tables import StoredTable
from tests.support.inprocess import Crash

URL = "http://127.0.0.1:9"
"""Never called: the service answers before botocore sends."""
_WRITES = {"PutItem", "DeleteItem", "UpdateItem", "TransactWriteItems"}


class Refusal(Exception):
    def __init__(self, code, status=400, **fields):
        self.status = status
        self.body = {"__type": f"com.amazonaws.dynamodb.v20120810#{code}", "message": code, **fields}


@cache
def _shared_client():
    """Making one takes as long as a whole schedule."""
    session = botocore.session.Session()
    session.set_default_client_config(Config(signature_version=UNSIGNED, region_name="us-east-1"))
    client, line = dynamodb.client(SimpleNamespace(client=session.create_client), URL), SimpleNamespace()
    client.meta.events.register("before-send", lambda request, **_: line.service.answer(request))
    # A quarter of a schedule's time would go into working out the same address and headers again.
    client._resolve_endpoint_ruleset = lambda *_: (URL, {}, {})
    client.meta.events.unregister(
        "request-created.dynamodb", client._user_agent_creator.rebuild_and_replace_user_agent_handler
    )
    return client, line


class Service:
    def __init__(self, scheduler, faults):
        self._scheduler, self._faults, self._dice = scheduler, faults, scheduler.dice
        self.tables = {table.value: StoredTable(scheduler, faults.index_lag) for table in Table}
        self.client, line = _shared_client()
        line.service = self
        self.watchers = []
        """Each is told of every call: its process, operation, request, and reply or refusal."""
        self._locked, self._transactions = set(), {}

    @property
    def is_idle(self):
        return not self._locked

    def answer(self, sent):
        operation, request = sent.headers["X-Amz-Target"].decode().partition(".")[2], json.loads(sent.body)
        scheduler, faults, process = self._scheduler, self._faults, self._scheduler.process
        self._on_the_way(process)
        if faults.strikes("no connection"):
            raise EndpointConnectionError(endpoint_url=URL)
        try:
            self._admit(operation)
            status, reply = 200, getattr(self, operation)(request)
        except Refusal as refusal:
            status, reply = refusal.status, refusal.body
        for watcher in self.watchers:
            watcher(process, operation, request, reply)
        if operation in _WRITES and faults.strikes("lost reply"):
            process.unsure = True
            scheduler.pause(self._dice.choice([0, faults.long_delay(process)]))
            raise ReadTimeoutError(endpoint_url=URL)
        body = json.dumps(reply).encode()
        if delay := faults.delay_after(process, request):
            scheduler.pause(delay)
        return AWSResponse(URL, status, {}, SimpleNamespace(stream=lambda: [body]))

    def _on_the_way(self, process):
        faults = self._faults
        if process.mortal and faults.strikes("kill"):
            process.dead = True
        if faults.strikes("hung caller"):
            self._scheduler.pause(faults.long_delay(process))
        else:
            self._scheduler.pause(faults.short_delay() if faults.strikes("slow caller") else 0)
        if process.dead:  # another of its threads may have met the kill
            raise Crash

    def _admit(self, operation):
        strikes, is_transaction = self._faults.strikes, operation == "TransactWriteItems"
        if strikes("server error"):
            raise Refusal("InternalServerError", 500)
        if strikes("throttling"):
            raise _cancelled("ThrottlingError") if is_transaction else Refusal("ThrottlingException")
        if operation in _WRITES and not is_transaction and strikes("transaction conflict"):
            raise Refusal("TransactionConflictException")

    # Reads

    def DescribeTable(self, request):
        return {"Table": {"ItemCount": sum(map(len, self.tables[request["TableName"]].partitions.values()))}}

    def GetItem(self, request):
        assert request["ConsistentRead"]
        item = self.tables[request["TableName"]].get(*_key(request["Key"]))
        return {"Item": item} if item else {}

    def BatchGetItem(self, request):
        wanted = [(name, key) for name, each in request["RequestItems"].items() for key in each["Keys"]]
        assert all(each["ConsistentRead"] for each in request["RequestItems"].values())
        if not 0 < len({(name, _key(key)) for name, key in wanted}) == len(wanted) <= 100:
            raise Refusal("ValidationException")
        self._dice.shuffle(wanted)
        served = self._dice.randint(1, len(wanted)) if self._faults.strikes("unprocessed keys") else 100
        found, left, overtaken_at = {}, {}, self._overtaken_at(len(wanted))
        for number, (name, key) in enumerate(wanted[:served]):
            if number == overtaken_at:
                self._scheduler.pause(self._faults.short_delay())
            if item := self.tables[name].get(*_key(key)):
                found.setdefault(name, []).append(item)
        for name, key in wanted[served:]:
            left.setdefault(name, {"Keys": []})["Keys"].append(key)
        return {"Responses": found, "UnprocessedKeys": left}

    def Query(self, request):
        table, (partition, low, high) = self.tables[request["TableName"]], expressions.key_range(request)
        assert "IndexName" in request or request["ConsistentRead"]

        def entries():
            if "IndexName" in request:
                return table.indexed(partition)
            return {(sk, partition): item for sk, item in table.partitions.get(partition, {}).items()}

        start = _key(request["ExclusiveStartKey"])[::-1] if "ExclusiveStartKey" in request else None
        if low > high or (start and not low <= start[0] <= high):
            raise Refusal("ValidationException")
        return self._page(
            request, lambda: {at: item for at, item in entries().items() if low <= at[0] <= high}, start
        )

    def Scan(self, request):
        partitions = self.tables[request["TableName"]].partitions
        start = _key(request["ExclusiveStartKey"]) if "ExclusiveStartKey" in request else None
        return self._page(
            request,
            lambda: {(pk, sk): item for pk in partitions for sk, item in partitions[pk].items()},
            start,
        )

    def _page(self, request, entries, start):
        forward, limit = request.get("ScanIndexForward", True), request["Limit"]

        def beyond(place):
            found = sorted(entries().items(), key=lambda each: each[0], reverse=not forward)
            return [each for each in found if not place or (each[0] > place if forward else each[0] < place)]

        page = beyond(start)[:limit]
        if cut := self._overtaken_at(len(page)):
            self._scheduler.pause(self._faults.short_delay())
            page = (page[:cut] + beyond(page[cut - 1][0]))[:limit]
        if page and self._faults.strikes("short page"):  # as one ends at 1 MB
            limit = self._dice.randint(1, len(page))
        reply = {"Items": [item for _, item in page[:limit]]}
        if len(page) >= limit:
            names = ["pk", "sk", INDEX] if "IndexName" in request else ["pk", "sk"]
            reply["LastEvaluatedKey"] = {name: reply["Items"][-1][name] for name in names}
        return reply

    def _overtaken_at(self, items):
        return self._dice.randrange(1, items) if items > 1 and self._faults.strikes("slow read") else None

    # Writes

    def PutItem(self, request):
        self._write(request, lambda _: request["Item"])
        return {}

    def DeleteItem(self, request):
        self._write(request, lambda _: None)
        return {}

    def UpdateItem(self, request):
        old = self._write(request, lambda old: expressions.updated(request, old))
        return {"Attributes": old} if old else {}

    def _write(self, request, change):
        name, *key = target = _target(request)
        if target in self._locked:
            raise Refusal("TransactionConflictException")
        if not expressions.holds(request, old := self.tables[name].get(*key)):
            shown = old and request.get("ReturnValuesOnConditionCheckFailure") == "ALL_OLD"
            raise Refusal("ConditionalCheckFailedException", **({"Item": old} if shown else {}))
        self.tables[name].put(*key, change(old))
        return old

    def TransactWriteItems(self, request):
        if (token := request["ClientRequestToken"]) in self._transactions:
            if self._transactions[token]:
                raise Refusal("TransactionInProgressException")
            return {}
        actions = [action for each in request["TransactItems"] for action in each.items()]
        self._prepare(actions)
        self._transactions[token] = waiting = self._dice.sample(actions, len(actions))
        if not self._faults.strikes("slow transaction"):
            self._show(waiting, slowly=False)
            return {}
        # It is completed whatever becomes of its caller.
        self._scheduler.spawn(lambda: self._show(waiting, slowly=True), Process("DynamoDB"))
        if self._faults.strikes("lost reply"):
            raise ReadTimeoutError(endpoint_url=URL)
        self._scheduler.pause(until=lambda: not waiting)
        return {}

    def _prepare(self, actions):
        targets = [_target(each) for _, each in actions]
        if not 0 < len(set(targets)) == len(targets) <= MAX_TRANSACTION_ITEMS:
            raise Refusal("ValidationException", message="A transaction takes 1 to 100 different items")
        if self._locked.intersection(targets) or self._faults.strikes("transaction conflict"):
            raise _cancelled("TransactionConflict")
        for (name, *key), (_, each) in zip(targets, actions, strict=True):
            if not expressions.holds(each, self.tables[name].get(*key)):
                raise _cancelled("ConditionalCheckFailed")
        self._locked.update(targets)

    def _show(self, waiting, slowly):
        lingers_at = self._dice.randrange(len(waiting))
        while waiting:
            if slowly:
                self._scheduler.pause(self._faults.short_delay() if len(waiting) == lingers_at else 0)
            kind, each = waiting.pop()
            name, *key = target = _target(each)
            if kind != "ConditionCheck":
                self.tables[name].put(*key, each.get("Item"), waiting)
            self._locked.remove(target)


def _cancelled(reason):
    return Refusal("TransactionCanceledException", CancellationReasons=[{"Code": reason}])


def _key(item):
    return item["pk"]["S"], item["sk"]["S"]


def _target(request):
    if "Item" in request and size_of(wire.decode(request["Item"])) > MAX_ITEM_BYTES:
        raise Refusal("ValidationException", message="The item is too large")
    return request["TableName"], *_key(request.get("Item") or request["Key"])
