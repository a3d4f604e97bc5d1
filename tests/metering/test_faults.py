"""On the DynamoDB engine: whatever storage does, totals stay exact and nothing acknowledged is lost."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

import pytest

from meterline.base.clock import SECOND, SystemClock
from meterline.base.errors import Unavailable
from meterline.base.storage import Delete, Key, Table
from meterline.metering.rollup.set_aside import FAILED
from tests.support import faults
from tests.support.audits import audit
from tests.support.client import event, where
from tests.support.inprocess import Crash, Harness


@pytest.fixture
def client(dynamodb):
    return dynamodb.store.client


@pytest.fixture
def stack(dynamodb, client):
    harness = Harness(dynamodb)
    harness.automatic = False
    return harness


def until_acknowledged(api, method, path, body):
    """As a real client does."""
    while (status := api.raw(method, path, body).status_code) == 503:
        pass
    assert status in (200, 201)


def drain_through_trouble(stack):
    while True:
        with suppress(Unavailable):
            return stack.drain()


@pytest.mark.parametrize(
    "fault",
    [faults.throttling, faults.conflict, faults.server_error, faults.unprocessed_keys, faults.lost_reply],
)
def test_totals_stay_exact(stack, client, fault):
    api = stack.api
    total = api.aggregator()
    client.fault, client.share = fault, 0.45
    for round in range(4):
        at = f"2025-0{round + 1}-01"
        until_acknowledged(
            api, "POST", "/v1/events/batch", [event(n, at, v=n + round, big=n > 2) for n in range(6)]
        )
        until_acknowledged(api, "POST", "/v1/events", event(f"single {round}", v=100, big=True))
        until_acknowledged(api, "DELETE", "/v1/events", {"matching": "record_ids", "record_ids": [5]})
        drain_through_trouble(stack)
    until_acknowledged(api, "PUT", f"/v1/aggregators/{total}", {"where": where("big", "equals", True)})
    drain_through_trouble(stack)
    client.fault = None
    assert client.struck > 20
    assert api.total(total) == (3 + 3) + (4 + 3) + 400
    assert audit(stack) == []


@pytest.mark.soak
def test_a_crash_between_any_two_storage_calls_loses_and_doubles_nothing(stack):
    api = stack.api
    for calls in count():
        # A type of its own for each try, cleared afterwards, as moto slows with the size of a table.
        kind = f"t{calls}"
        api.send(event("a", event_type=kind, v=1))
        stack.drain()
        total = api.aggregator(entity=kind)
        batch = [event("a", "2025-02-01", "globex", kind, v=2), event("b", event_type=kind, v=4)]
        stack.hook.crash_after(calls)
        acknowledged = finished = False
        with suppress(Crash):
            api.batch(batch)
            acknowledged = True
            stack.drain()
            finished = True
        stack.hook.before = None
        if not acknowledged:
            api.batch(batch)
        stack.drain()
        assert (api.total(total), api.total(total, "globex")) == (4, 2)
        assert api.get(f"/v1/aggregators/{total}")["status"] == "ready"
        api.delete(f"/v1/aggregators/{total}")
        for item in (item for page in list(stack.store.pages(Table.USAGE)) for item in page):
            stack.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
        if finished:
            break
    assert calls > 20


def test_four_workers_on_one_customer(stack):
    api = stack.api
    total = api.aggregator()
    stack.drain()
    for at in ("2025-01-01", "2025-02-01"):
        api.batch([event(n, at, v=n) for n in range(24)])
    records = stack.take_records()
    stack.store.clock = stack.store.inner.clock = SystemClock()

    def work(worker):
        """Shards overlap, as after a retry, and are cut into small and large batches."""
        mine = records[worker::4] + records[(worker + 1) % 4 :: 4]
        for batch in (mine[:1], mine[1:3], mine[3:13], mine[13:]):
            while stack.deliver(batch)["batchItemFailures"]:
                pass

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert (api.total(total), api.total(total, end_date="2025-02-01")) == (sum(range(24)), 0)
    assert audit(stack) == []


def test_storage_trouble_hands_back_the_first_record_that_was_not_applied(stack, client):
    stack.api.batch([event("a")])
    stack.api.batch([event("b", customer="globex")])
    records = stack.take_records()

    def fail_for_globex(call, arguments):
        client.fault, client.share = faults.throttling if "globex" in str(arguments) else None, 1

    stack.hook.before = fail_for_globex
    expected = [{"itemIdentifier": records[1]["dynamodb"]["SequenceNumber"]}]
    assert stack.deliver(records) == {"batchItemFailures": expected}


@pytest.mark.parametrize("damage", [{"record": {"S": "{secret"}}, {"revision": {"BOOL": True}}])
@pytest.mark.logs("was set aside")
def test_a_poison_record_neither_blocks_the_rest_nor_vanishes(stack, damage, monkeypatch, capsys, caplog):
    monkeypatch.setenv("STACK_NAME", "test")
    total = stack.api.aggregator()
    stack.drain()
    stack.api.batch([event("a", v=1), event("poison", v=2), event("c", v=4)])
    records = stack.take_records()
    records[1]["dynamodb"]["NewImage"].update(damage)
    assert stack.deliver(records) == {"batchItemFailures": []}
    assert stack.api.total(total) == 5
    (note,) = stack.store.items(FAILED)
    assert "poison" in note["event"]
    metrics = [json.loads(line) for line in capsys.readouterr().out.splitlines() if "_aws" in line]
    assert [each["RecordsFailed"] for each in metrics if "RecordsFailed" in each] == [[1]]
    assert "set aside" in caplog.text
    assert "secret" not in str([vars(each) for each in caplog.records])
    assert len(audit(stack, repair=True)) == 2
    assert (stack.api.total(total), audit(stack)) == (7, [])


def test_a_batch_near_its_deadline_answers_503_in_time_and_can_be_resent(local):
    count, batch = local.api.aggregator("count"), [event(n) for n in range(1000)]
    local.hook.before = lambda *_: local.clock.sleep(2 * SECOND)
    began = local.clock.now()
    reply = local.api.raw("POST", "/v1/events/batch", batch)
    assert (reply.status_code, reply.headers["Retry-After"]) == (503, "2")
    assert local.clock.now() - began < 29 * SECOND
    local.hook.before = None
    local.api.batch(batch)
    assert local.api.total(count) == 1000


def test_a_warm_event_takes_one_storage_call_after_the_authorizers(stack):
    stack.hook.calls.clear()
    stack.api.send(event("a"))
    assert stack.hook.calls == ["get", "get", "update"]
