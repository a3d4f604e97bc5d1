"""What is deleted on the local stack leaves the bytes of its files too."""

import random
import re
import sqlite3
from contextlib import closing

import pytest

from meterline.base.clock import MINUTE
from meterline_cli.local.engines import DATABASE, folder_engine
from tests.support.client import event, tiers
from tests.support.inprocess import FakeClock, Harness


@pytest.fixture
def start(tmp_path):
    engines, clock = [], FakeClock()

    def started():
        engines.append(folder_engine(tmp_path, clock))
        return Harness(engines[-1])

    yield started
    for engine in engines:
        engine.store.close()


def secrets_in(folder):
    files = list(folder.iterdir())
    assert {each.name for each in files} == {DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm"}
    return {found for each in files for found in re.findall(rb"SECRET\d+", each.read_bytes())}


def idle(local):
    local.clock.sleep(MINUTE)
    local.drain()


@pytest.mark.parametrize("how", ["in bulk", "by id"])
def test_deleted_events_leave_no_value(start, tmp_path, how):
    """So many, in no order and of all sizes, that SQLite moves rows and leaves copies of some behind."""
    local, dice = start(), random.Random(1)
    total = local.api.aggregator()
    events = [
        event(f"{dice.random()}", 1735689600000 + n, name, v=1, note=f"{note}{n}{'x' * dice.randrange(200)}")
        for n in range(2000)
        for name, note in (("acme", "SECRET"), ("globex", "kept"))
    ]
    local.api.batch(events)
    assert len(secrets_in(tmp_path)) == 2000
    if how == "in bulk":
        deletion = local.api.erase_matching("customer_id", customer_id="acme")
        assert local.api.deletion(deletion)["status"] == "completed"
    else:
        local.api.erase(*(each["record"]["id"] for each in events[::2]))
        idle(local)
    assert secrets_in(tmp_path) == set()
    assert (local.api.total(total), local.api.total(total, "globex")) == (0, 2000)


def test_nor_does_a_priced_event_or_one_that_was_replaced(start, tmp_path):
    local = start()
    local.api.sell(tiers((None, 1)))
    local.api.send(event("a", v=1, note="SECRET1"))
    local.api.price(event("a", "2025-01-16", v=2, note="SECRET2"))
    local.api.erase("a")
    idle(local)
    assert secrets_in(tmp_path) == set()


def test_nor_does_a_deleted_customer(start, tmp_path):
    local = start()
    local.api.customer(name="SECRET1")
    idle(local)
    local.api.delete("/v1/customers/acme")
    idle(local)
    assert secrets_in(tmp_path) == set()


def test_a_reader_in_another_process_only_puts_it_off_even_past_a_restart(start, tmp_path):
    local = start()
    local.api.send(event("a", note="SECRET1"))
    with closing(sqlite3.connect(tmp_path / DATABASE, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT count(*) FROM items").fetchall()
        local.api.erase("a")
        idle(local)
        assert local.api.send(event("b")) == ["created"]
        reader.execute("COMMIT")
        # Closing any handle on the file would drop this process's locks, so only the log is read.
        assert b"SECRET1" in (tmp_path / f"{DATABASE}-wal").read_bytes()
    idle(start())
    assert secrets_in(tmp_path) == set()
