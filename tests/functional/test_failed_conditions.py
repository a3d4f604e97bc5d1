"""DynamoDB's refusal of a write holds the stored item, and that of a tail holds bytes."""

import pytest

from meterline.storage import ABSENT, Key, Put, Table
from tests.support import faults
from tests.support.client import event
from tests.support.inprocess import Harness


@pytest.fixture
def stack(dynamodb):
    harness = Harness(dynamodb)
    harness.total = harness.api.aggregator("count")
    harness.api.send(event("first"), event("second"))
    harness.automatic = False
    return harness


def test_a_rollup_that_loses_the_race_for_a_tail_counts_its_event(stack):
    stack.api.batch([event("slow"), event("quick")])
    slow, quick = stack.take_records()

    def overtake(call, arguments):
        if call == "write" and arguments[0].key.table is Table.USAGE:
            stack.hook.before = None
            stack.deliver([quick])

    stack.hook.before = overtake
    assert stack.deliver([slow]) == {"batchItemFailures": []}
    assert stack.hook.before is None
    assert stack.api.total(stack.total) == 4
    assert stack.api.get("/v1/status")["records_set_aside"] == 0


def test_an_append_whose_reply_is_lost_succeeds_at_its_next_try(stack, dynamodb):
    client = dynamodb.store.client

    def lose_one_reply(operation, call, parameters):
        if operation != "put_item":
            return call(**parameters)
        client.fault = None
        return faults.lost_reply(operation, call, parameters)

    stack.api.send(event("third"))
    records = stack.take_records()
    client.fault, client.share = lose_one_reply, 1
    assert stack.deliver(records) == {"batchItemFailures": []}
    assert client.fault is None
    assert stack.api.total(stack.total) == 3
    assert stack.api.get("/v1/status")["records_set_aside"] == 0


def test_a_put_of_bytes_whose_reply_is_lost_knows_its_own_item(dynamodb):
    store, key = dynamodb.store, Key(Table.USAGE, "series", "tail")
    replies = iter([faults.lost_reply, lambda _, call, parameters: call(**parameters)])
    store.client.fault, store.client.share = lambda *call: next(replies)(*call), 1
    store.write(Put(key, {"rows": bytes(range(256))}, ABSENT))
    store.client.fault = None
    assert store.get(key)["rows"] == bytes(range(256))
