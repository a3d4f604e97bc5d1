"""The rollup's calls that DynamoDB refuses or does not answer. The refusal of a tail holds bytes."""

import pytest
from botocore.exceptions import ReadTimeoutError

from meterline.base.clock import SECOND
from meterline.base.runtime import Runtime
from meterline.base.storage import ABSENT, Key, Put, Table
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template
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


def test_calls_that_time_out_hand_a_record_back_rather_than_set_it_aside(stack, dynamodb):
    store = dynamodb.store

    def time_out(operation, call, parameters):
        if operation != "query":
            return call(**parameters)
        store.clock.sleep(4 * SECOND)
        raise ReadTimeoutError(endpoint_url="moto")

    stack.api.erase("first")
    records = stack.take_records()
    store.client.fault, store.client.share = time_out, 1
    reply = invoke(template().functions["RollupFunction"], {"Records": records}, Runtime(store, None))
    store.client.fault = None
    assert len(reply["batchItemFailures"]) == 1
    assert stack.api.get("/v1/status")["records_set_aside"] == 0
    stack.deliver(records)
    assert stack.api.total(stack.total) == 1
