"""A throttled table is waited for, as long as the caller has time."""

import json

import pytest

from meterline.base.clock import HOUR, MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.runtime import Runtime
from meterline.base.storage import Key, Put, Table
from meterline.base.storage.dynamodb import DynamoStore
from meterline_cli.local.gateway import Gateway, HttpRequest
from tests.support import faults
from tests.support.account import Account
from tests.support.audits import audit
from tests.support.client import event
from tests.support.inprocess import FakeClock, Harness

KEY = Key(Table.CONTROL, "p", "a")


def throttle_for(store, duration, fault=faults.throttling):
    store.client.fault = faults.until(store.clock, store.clock.now() + duration, fault)
    store.client.share = 1


def post(store, path, body):
    """Straight to the function, so that the store which waits is the one with the deadline."""
    request = HttpRequest("POST", path, {}, json.dumps(body).encode())
    return Gateway(Runtime(store, None), None).forward(request, {"workspace": "w", "scopes": "ingest"}).status


@pytest.mark.parametrize("units", [4000, 1000])
def test_a_full_batch_is_stored_by_a_new_table_also_when_it_shares_the_capacity(units):
    clock = FakeClock()
    table = faults.TableWithCapacity(clock, units)
    store = DynamoStore(table, {Table.EVENTS: "events"}, clock, threads=1)
    assert post(store, "/v1/events/batch", [event(n) for n in range(5000)]) == 201
    assert table.written == 5000
    assert table.throttled


@pytest.mark.parametrize(("seconds", "status"), [(20, 201), (60, 503)])
def test_a_request_waits_until_its_deadline_and_answers_inside_the_gateways(dynamodb, seconds, status):
    store, began = dynamodb.store, dynamodb.store.clock.now()
    throttle_for(store, seconds * SECOND)
    assert post(store, "/v1/events", event("a")) == status
    assert 20 * SECOND <= store.clock.now() - began < 23 * SECOND


def test_keys_that_a_batch_read_leaves_over_are_waited_for(dynamodb):
    def reads_nothing(_, __, parameters):
        return {"Responses": {}, "UnprocessedKeys": parameters["RequestItems"]}

    store = dynamodb.store
    store.write(Put(KEY, {}))
    throttle_for(store, 20 * SECOND, reads_nothing)
    assert list(store.until(store.clock.now() + 22 * SECOND).get_many([KEY])) == [KEY]


def test_without_a_deadline_a_call_waits_for_minutes_but_not_for_ever(dynamodb):
    store, began = dynamodb.store, dynamodb.store.clock.now()
    throttle_for(store, HOUR)
    with pytest.raises(Unavailable, match="throttling"):
        store.get(KEY)
    assert 5 * MINUTE <= store.clock.now() - began < 6 * MINUTE


def test_other_trouble_still_fails_soon(dynamodb):
    store, began = dynamodb.store, dynamodb.store.clock.now()
    throttle_for(store, HOUR, faults.server_error)
    with pytest.raises(Unavailable):
        store.get(KEY)
    assert store.clock.now() - began < 2 * SECOND


def test_a_repair_outlasts_throttling(dynamodb):
    stack = Harness(dynamodb)
    total = stack.api.aggregator()
    stack.automatic = False
    stack.api.batch([event("a", v=3)])
    stack.take_records()
    throttle_for(dynamodb.store, MINUTE)
    assert len(audit(stack, repair=True)) == 1
    assert stack.api.total(total) == 3


def test_a_restore_outlasts_throttling(dynamodb, sqlite, monkeypatch):
    Harness(sqlite).api.batch([event(n) for n in range(3)])
    sqlite.store.tables = [Table.EVENTS, Table.CONTROL]
    monkeypatch.setattr("meterline_cli.commands.restore.DynamoStore", lambda *_: sqlite.store)
    throttle_for(dynamodb.store, MINUTE)
    Account(monkeypatch, dynamodb.store).run("restore", "--events-table", "e", "--control-table", "c")
    assert len(dynamodb.store.scan(Table.EVENTS, 10).items) == 3


@pytest.mark.logs("could not be worked on: OutOfTime")
def test_a_delivery_that_has_waited_too_long_for_storage_is_left_for_the_next_invocation(local):
    local.api.listen()
    local.automatic = False
    local.api.put(f"/v1/aggregators/{local.api.aggregator()}", {"name": "New"})
    local.drain("outbox")
    local.hook.after_calls(2, lambda: local.clock.sleep(50 * SECOND))
    local.drain("webhooks")
    assert local.sender.requests == []
    local.clock.sleep(MINUTE)
    local.drain()
    assert len(local.sender.requests) == 1
