"""Deliveries that the queue has lost, or that the local pump has failed on."""

import pytest
from typer.testing import CliRunner

from meterline.base.clock import HOUR, MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.runtime import Answer
from meterline.base.storage import Delete, Key, Put, Query, Table, partition
from meterline_cli.local.engines import folder_engine
from meterline_cli.main import app_with
from tests.support.account import Account
from tests.support.inprocess import FakeClock, Harness


def make_message(api):
    api.put(f"/v1/aggregators/{api.aggregator()}", {"name": "New"})


def strand_a_delivery(stack):
    """It has failed once, and the queue has then lost it. Its endpoint works again."""
    endpoint = stack.api.listen()["id"]
    stack.sender.answer = lambda _: Answer(500)
    make_message(stack.api)
    for item in list(stack.store.items(Query(Table.CONTROL, partition("local queue")))):
        stack.store.write(Delete(Key(Table.CONTROL, item["pk"], item["sk"])))
    stack.sender.answer = lambda _: Answer(200)
    return endpoint


def outcome(stack):
    stack.drain()
    (message,) = stack.api.messages()
    return message["deliveries"][0]["status"], [each["status_code"] for each in message["attempts"]]


def test_a_repair_of_a_stack_queues_an_overdue_delivery_again(stack, monkeypatch):
    strand_a_delivery(stack)
    account = Account(monkeypatch, stack.store)
    assert "queued again" not in account.run("audit", "--repair").stdout
    stack.clock.sleep(HOUR)
    account.run("audit")
    assert outcome(stack) == ("pending", [500])
    for _ in range(2):
        assert "queued again: 1" in account.run("audit", "--repair").stdout
    assert outcome(stack) == ("succeeded", [500, 200])
    assert "queued again" not in account.run("audit", "--repair").stdout


@pytest.mark.logs("A delivery cannot be read")
def test_a_repair_of_a_data_folder_does_so_too(tmp_path):
    stack = Harness(folder_engine(tmp_path, FakeClock()))
    strand_a_delivery(stack)
    stack.store.write(Put(Key(Table.CONTROL, partition("webhook delivery", "a"), "damaged"), {"doc": "{"}))
    assert (
        CliRunner()
        .invoke(app_with(["restore", "audit"]), ["audit", "--repair", "--data", str(tmp_path)])
        .exit_code
        == 0
    )
    stack.clock.sleep(HOUR)
    assert outcome(stack) == ("succeeded", [500, 200])


def test_a_lost_delivery_whose_endpoint_is_gone_ends_as_failed(local, monkeypatch):
    local.api.delete(f"/v1/webhooks/endpoints/{strand_a_delivery(local)}")
    local.clock.sleep(HOUR)
    Account(monkeypatch, local.store).run("audit", "--repair")
    assert outcome(local) == ("failed", [500])


def test_a_restore_queues_a_delivery_that_is_not_due_yet(local, dynamodb, monkeypatch):
    strand_a_delivery(local)
    local.store.tables = [Table.EVENTS, Table.CONTROL]
    monkeypatch.setattr("meterline_cli.commands.restore.DynamoStore", lambda *_: local.store)
    Account(monkeypatch, dynamodb.store).run("restore", "--events-table", "e", "--control-table", "c")
    restored = Harness(dynamodb)
    assert outcome(restored) == ("pending", [500])
    restored.clock.sleep(2 * SECOND)
    assert outcome(restored) == ("succeeded", [500, 200])


def test_the_local_pump_pauses_before_it_tries_a_batch_that_threw_again(local):
    def refuse_removal(call, arguments):
        if call == "write" and isinstance(arguments[0], Delete):
            raise Unavailable("The disk is full")

    local.api.listen()
    local.automatic = False
    make_message(local.api)
    local.drain("outbox")
    pump, local.hook.before = local.pumps["webhooks"], refuse_removal
    with pytest.raises(Unavailable):
        pump.step()
    local.hook.before = None
    assert not pump.step()
    local.clock.sleep(MINUTE)
    assert pump.step()
    assert not pump.step()
