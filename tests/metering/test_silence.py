"""A stream that has stopped, or has lost records, is noticed, and nothing closes. A sound one never is."""

import json
from contextlib import suppress
from dataclasses import replace
from itertools import count

import pytest

from meterline.base.clock import DAY, HOUR, MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Delete, Key, Table
from meterline.metering.rollup import heartbeat, repairs
from meterline_cli.commands import restore
from meterline_cli.local.engines import sqlite_engine
from meterline_cli.local.gateway import Gateway
from meterline_cli.local.throttle import Throttle
from tests.support.audits import audit
from tests.support.client import event, tiers
from tests.support.inprocess import Crash, Harness

UNIT = tiers((None, 100))
SOUND = {"rollup_lag_seconds": 0, "rollup_silent_seconds": 0, "audit_needed": False, "records_set_aside": 0}


class Shop:
    """A subscription with May to close, on a stack whose rollup runs only while its trigger is enabled."""

    def __init__(self, stack, monkeypatch, capsys, deployed):
        self.stack, self.api, self.clock, self._capsys = stack, stack.api, stack.clock, capsys
        monkeypatch.setenv("STACK_NAME", "test")
        self.subscription = self.api.sell(UNIT, starts_at="2025-05-01")
        stack.drain()
        self.enabled, stack.automatic = True, False
        if deployed:
            stack.stack.runtime = replace(stack.stack.runtime, deployed=True)
            stack.stack.gateway = Gateway(stack.stack.runtime, Throttle(stack.store, 0, 0))
        self.pass_time, self._counting = self.clock.sleep, False
        monkeypatch.setattr(self.clock, "sleep", self._count_meanwhile)
        self.run(times=6)

    def _count_meanwhile(self, duration):
        self.pass_time(duration)
        self.count()

    def count(self):
        if self.enabled and not self._counting:
            self._counting = True
            while records := self.stack.take_records():
                assert self.stack.deliver(records) == {"batchItemFailures": []}
            self._counting = False

    def run(self, after=10 * MINUTE, times=1):
        """The metrics of the last run, and of the rollup beside it."""
        for _ in range(times):
            self.pass_time(after)
            self._capsys.readouterr()
            self.stack.stack.run_schedules()
            self.count()
        lines = [
            each for each in map(json.loads, self._capsys.readouterr().out.splitlines()) if "_aws" in each
        ]
        return {name: each[name][0] for each in lines for name in each.keys() - {"_aws", "service"}}

    def send(self, name):
        self.api.send(event(name, "2025-05-10", v=1))

    @property
    def status(self):
        return self.api.get("/v1/status")

    def refusal(self):
        return self.api.post(f"/v1/subscriptions/{self.subscription}/close", status=503)["message"]

    def billed(self):
        self.api.close(self.subscription)
        return sum(each["total_amount"] for each in self.api.statements())

    def assert_lost_until_repaired(self, amount):
        assert self.run()["RecordsLost"] == 1
        assert self.status == SOUND | {"audit_needed": True}
        assert "stream records may be lost, so no period is closed" in audit(self.stack)
        assert "audit --repair" in self.refusal()
        audit(self.stack, repair=True)
        assert (self.status, self.billed(), self.run(), audit(self.stack)) == (SOUND, amount, {}, [])


@pytest.fixture
def shop(stack, monkeypatch, capsys):
    return Shop(stack, monkeypatch, capsys, deployed=True)


@pytest.fixture
def quick(local, monkeypatch, capsys):
    return Shop(local, monkeypatch, capsys, deployed=True)


@pytest.fixture
def laptop(local, monkeypatch, capsys):
    return Shop(local, monkeypatch, capsys, deployed=False)


def fail_usage_writes(name, arguments):
    if name in ("write", "transact"):
        writes = arguments[0] if name == "transact" else arguments[:1]
        if any(each.key.table is Table.USAGE for each in writes):
            raise Unavailable("Storage is down")


def test_an_idle_stack_publishes_no_metric_and_shows_no_heartbeat(shop):
    assert (shop.run(), shop.status, audit(shop.stack)) == ({}, SOUND, [])
    assert shop.api.get("/v1/event-types")["data"] == [shop.api.get("/v1/aggregators")["data"][0]["entity"]]


def test_a_disabled_trigger_raises_the_alarm_and_nothing_closes_until_it_has_caught_up(quick):
    quick.run(20 * HOUR, times=3)
    quick.run(10 * HOUR)
    quick.enabled = False
    quick.send("a")
    quick.run()
    assert quick.status["rollup_silent_seconds"] == 60
    assert quick.run(2 * HOUR)["SecondsUncounted"] > 300
    assert "does not answer" in quick.refusal()
    assert quick.api.statements() == []
    quick.enabled = True
    assert "SecondsUncounted" not in quick.run()
    assert (quick.status, [each["total_amount"] for each in quick.api.statements()]) == (SOUND, [100])


def test_a_trigger_that_stopped_after_the_last_heartbeat_holds_back_a_request(quick):
    quick.enabled = False
    quick.send("a")
    quick.pass_time(11 * SECOND)
    assert "does not answer" in quick.refusal()
    quick.enabled = True
    assert quick.billed() == 100


def test_the_local_stack_notices_silence_at_its_next_run(laptop):
    laptop.enabled = False
    laptop.run(times=2)
    assert laptop.status["rollup_silent_seconds"] == 600
    assert "does not answer" in laptop.refusal()


def test_a_trigger_that_is_made_again_and_skips_a_heartbeat_is_a_loss(shop):
    shop.send("a")
    heartbeat.send(shop.stack.store)
    shop.stack.take_records()
    shop.assert_lost_until_repaired(100)


def test_a_stream_that_is_made_again_is_a_loss(quick):
    quick.send("a")
    quick.stack.take_records()
    heartbeat.send(quick.stack.store)
    quick.stack.deliver([each | {"eventSourceARN": "another"} for each in quick.stack.take_records()])
    quick.assert_lost_until_repaired(100)


def test_a_day_without_counting_is_a_loss_although_no_heartbeat_has_expired(quick):
    quick.send("a")
    quick.stack.take_records()
    quick.enabled = False
    quick.run()
    quick.pass_time(DAY - 5 * MINUTE)
    quick.enabled = True
    quick.assert_lost_until_repaired(100)


def test_22_hours_without_counting_lose_nothing(quick):
    quick.enabled = False
    quick.send("a")
    quick.run(11 * HOUR, times=2)
    quick.enabled = True
    assert (quick.billed(), quick.status) == (100, SOUND)


def test_an_audit_that_follows_the_loss_is_enough_even_if_the_loss_shows_later(quick):
    quick.send("a")
    heartbeat.send(quick.stack.store)
    quick.stack.take_records()
    audit(quick.stack, repair=True)
    assert (quick.run(), quick.status, quick.billed()) == ({}, SOUND, 100)


def test_an_audit_does_not_clear_a_loss_that_comes_while_it_runs(quick):
    def lose_at_the_events(name, arguments):
        if name == "scan" and arguments[0] is Table.EVENTS:
            quick.stack.hook.before = None
            quick.send("a")
            heartbeat.send(quick.stack.store)
            quick.stack.take_records()
            quick.run()

    quick.stack.hook.before = lose_at_the_events
    audit(quick.stack, repair=True)
    quick.assert_lost_until_repaired(100)


@pytest.mark.parametrize(("fate", "age"), [("handed back", 0), ("handed back", MINUTE), ("killed", MINUTE)])
def test_a_batch_that_nobody_finishes_is_lag_and_then_a_loss_while_heartbeats_pass(quick, fate, age):
    quick.send("a")
    records = quick.stack.take_records()
    quick.pass_time(age)
    if fate == "killed":
        quick.stack.hook.crash_after(1)
    else:
        quick.stack.hook.before = fail_usage_writes
    with suppress(Crash):
        assert quick.stack.deliver(records)["batchItemFailures"]
    quick.stack.hook.before = None
    assert quick.run(2 * HOUR)["SecondsUncounted"] >= 7200
    assert "seconds behind" in quick.refusal()
    quick.run(11 * HOUR, times=2)
    quick.assert_lost_until_repaired(100)


def test_repeats_that_die_anywhere_and_are_never_tried_again_lose_nothing(quick):
    quick.send("a")
    quick.api.send(event("a", "2025-05-11", v=2))
    for _ in range(2):
        heartbeat.send(quick.stack.store)
    quick.stack.deliver(records := quick.stack.take_records())
    for calls in count():
        quick.pass_time(MINUTE)
        quick.stack.hook.crash_after(calls)
        finished = False
        with suppress(Crash):
            finished = quick.stack.deliver(records)
        quick.stack.hook.before = None
        assert (quick.run(), quick.status) == ({}, SOUND)
        if finished:
            break
    assert calls > 4
    assert (quick.run(12 * HOUR, times=3), quick.billed()) == ({}, 200)


@pytest.mark.parametrize("rival", ["crash", "another rollup"])
def test_heartbeats_that_are_counted_twice_at_once_or_cut_off_lose_nothing(quick, rival):
    for calls in range(8):
        for _ in range(3):
            heartbeat.send(quick.stack.store)
        records = quick.stack.take_records()
        if rival == "crash":
            quick.stack.hook.crash_after(calls)
        else:
            quick.stack.hook.after_calls(calls, lambda records=records: quick.stack.deliver(records))
        with suppress(Crash):
            quick.stack.deliver(records)
        quick.stack.hook.before = None
        quick.stack.deliver(records)
        assert quick.status == SOUND


def test_two_who_send_at_once_leave_no_gap(shop):
    shop.stack.hook.after_calls(1, lambda: heartbeat.send(shop.stack.store))
    assert heartbeat.comes_through(shop.stack.store, heartbeat.send(shop.stack.store), SECOND)
    assert (shop.run(), shop.status) == ({}, SOUND)


def test_a_heartbeat_is_not_counted_ahead_of_an_event_that_is_handed_back(quick):
    def fail_the_series(name, arguments):
        if "#repairs" not in str(arguments):
            fail_usage_writes(name, arguments)

    quick.send("a")
    heartbeat.send(quick.stack.store)
    quick.stack.hook.before = fail_the_series
    assert quick.stack.deliver(quick.stack.take_records())["batchItemFailures"]
    assert heartbeat.Pulse.read(quick.stack.store).waiting == 1


@pytest.mark.parametrize("passed_over", [{0}, {1}, {0, 2}])
def test_heartbeats_that_an_older_rollup_passes_over_in_a_deploy_are_no_loss(local, passed_over):
    for number in range(5):
        local.stack.run_schedules()
        local.take_records() if number in passed_over else local.drain()
        local.clock.sleep(10 * MINUTE)
    assert local.api.get("/v1/status") == SOUND


@pytest.mark.parametrize("pause", [23 * HOUR + 30 * MINUTE, 3 * DAY, 200 * DAY])
def test_a_local_stack_that_is_stopped_with_a_heartbeat_on_its_way_goes_on(laptop, pause):
    laptop.enabled = False
    laptop.run()
    laptop.pass_time(pause)
    assert (laptop.status, laptop.run(), laptop.status) == (SOUND, {}, SOUND)
    laptop.enabled = True
    laptop.send("a")
    laptop.run()
    assert (laptop.status, laptop.billed()) == (SOUND, 100)


@pytest.mark.parametrize("work", ["message", "build", "deletion"])
def test_work_that_a_stopped_trigger_leaves_raises_an_alarm(quick, work):
    quick.send("a")
    quick.count()
    if work == "message":
        quick.api.close(quick.subscription)
    elif work == "build":
        quick.api.aggregator(operation="max")
    else:
        quick.api.raw("DELETE", "/v1/events", {"matching": "all"})
    assert "WorkOverdue" not in quick.run()
    assert "WorkOverdue" in quick.run(6 * HOUR)
    quick.enabled = False
    quick.stack.drain()
    quick.enabled = True
    assert quick.run() == {}


def test_a_deletion_does_not_complete_over_a_loss(local):
    local.api.send(event("a", v=1))
    repairs.note_loss(local.store, local.clock.now())
    job = local.api.raw("DELETE", "/v1/events", {"matching": "all"}).json()
    assert local.api.get(f"/v1/events/deletions/{job['id']}")["waiting_for"] == "audit"
    audit(local, repair=True)
    local.drain()
    assert local.api.get(f"/v1/events/deletions/{job['id']}")["status"] == "completed"


def test_a_stack_stays_empty_for_a_restore_and_one_audit_makes_the_copy_sound(quick):
    quick.send("a")
    quick.run()
    new = Harness(sqlite_engine(":memory:", quick.clock))
    for table in Table:
        for item in [item for page in new.store.pages(table) for item in page]:
            new.store.write(Delete(Key(table, item["pk"], item["sk"])))
    quick.pass_time(2 * DAY)
    new.stack.run_schedules()
    restore._begin(new.store, "events control")
    restore._copy(quick.stack.store, new.store, lambda _: None)
    new.drain()
    api = new.client()
    assert api.get("/v1/status")["audit_needed"]
    audit(new, repair=True)
    new.stack.run_schedules()
    new.drain()
    assert (api.get("/v1/status"), api.close(quick.subscription)[0]["total_amount"]) == (SOUND, 100)


def test_a_shard_that_falls_a_day_behind_while_heartbeats_pass_is_a_loss(quick):
    """Heartbeats take one shard. Another is so far behind that its oldest record expires between batches."""
    quick.send("a")
    quick.stack.take_records()  # expires unread
    quick.pass_time(10 * MINUTE)
    quick.send("b")
    survivor = quick.stack.take_records()
    quick.run(HOUR, times=23)
    quick.pass_time(55 * MINUTE)
    assert quick.stack.deliver(survivor) == {"batchItemFailures": []}  # 23 h 55 min old
    quick.run()
    reply = quick.api.raw("POST", f"/v1/subscriptions/{quick.subscription}/close")
    assert (quick.status["audit_needed"], reply.status_code) == (True, 503)


@pytest.mark.logs("set aside")
@pytest.mark.parametrize("handed_back", [False, True])
def test_an_event_that_is_set_aside_holds_back_only_its_own_customer(quick, handed_back):
    def cannot_be_applied(name, arguments):
        if "globex" in str(arguments) and name in ("write", "transact", "update"):
            writes = arguments[0] if name == "transact" else arguments[:1]
            if any(each.key.table.name == "USAGE" for each in writes):
                raise ValueError("This record can never be applied")

    quick.send("a")
    quick.count()
    quick.stack.client("other").send(event("x", "2025-05-10", "globex", v=1))
    records = quick.stack.take_records()
    if handed_back:
        quick.stack.hook.before = fail_usage_writes
        assert quick.stack.deliver(records)["batchItemFailures"]
    quick.stack.hook.before = cannot_be_applied
    assert quick.stack.deliver(records) == {"batchItemFailures": []}
    quick.stack.hook.before = None
    assert quick.stack.client("other").get("/v1/status")["records_set_aside"] == 1
    quick.run(HOUR, times=2)
    assert quick.billed() == 100
