"""The storage contract, on AWS's own engine."""

import pytest
from botocore.exceptions import ReadTimeoutError

from meterline.base.storage import ABSENT, ConditionFailed, Key, Put, Table
from meterline_cli.local.engines import dynamodb_engine
from tests.base.test_storage_contract import *  # noqa: F403
from tests.support.inprocess import FakeClock


@pytest.fixture
def engine(endpoint, prefix):
    return dynamodb_engine(endpoint, FakeClock(), prefix)


def test_a_write_whose_reply_is_lost_ends_as_it_would_have(engine):
    store, calls = engine.store, []

    def lose_every_other(model, **_):
        calls.append(model.name)
        if len(calls) % 2:
            raise ReadTimeoutError(endpoint_url="")

    def put(name):
        return Put(Key(Table.USAGE, "p", name), {"data": bytes(range(256))}, ABSENT)

    store.client.meta.events.register("after-call.dynamodb.*", lose_every_other)
    store.write(put("a"))
    store.transact([put("b"), put("c")])
    with pytest.raises(ConditionFailed):
        store.transact([put("c"), put("d")])
    assert calls == ["PutItem"] * 2 + ["TransactWriteItems"] * 4
    assert {each.sk for each in store.get_many(put(name).key for name in "abcd")} == set("abc")
