"""The demo is the same whatever interrupts its loading."""

import pytest

from meterline.base.clock import DAY, HOUR, MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline_cli.local import demo
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import EVER, tiers
from tests.support.inprocess import Crash, FakeClock, Harness


@pytest.fixture(autouse=True)
def few_calls(monkeypatch):
    monkeypatch.setattr(demo, "_CUSTOMERS", {"acme": (2, 2), "globex": (0, 1), "initech": (1, 1)})


def contents(api):
    return {
        "usage": [each["total"] for each in api.get("/v1/customers/acme/usage", **EVER)],
        "statements": sorted(
            (each["period_end"], each["total_amount"], len(each["adjustments"])) for each in api.statements()
        ),
        "grants": [len(each["grants"]) for each in api.get("/v1/customers/initech/credits")["data"]],
        "products": len(api.get("/v1/products")["data"]),
    }


@pytest.fixture
def undisturbed():
    """What the demo holds, and how many storage calls it takes."""
    local = Harness(engine := sqlite_engine(":memory:", FakeClock()))
    demo.load(local.stack)
    yield len(local.hook.calls), contents(local.api)
    engine.store.close()


def test_it_waits_for_a_rollup_that_a_busy_machine_has_left_behind(local, undisturbed, capsys):
    feed = local.pumps["rollup"].feed
    read = feed.read

    def read_late(limit):
        if records := read(limit):
            local.clock.sleep(11 * SECOND)
        return records

    feed.read = read_late
    demo.load(local.stack)
    assert "Waiting: Nothing is closed while the rollup is" in capsys.readouterr().err
    assert contents(local.api) == undisturbed[1]


@pytest.mark.parametrize("percent", [1, 40, 80, 97])
def test_it_waits_for_storage_that_fails_for_a_while(local, undisturbed, percent):
    calls, expected = undisturbed

    def fail_for_a_minute():
        end = local.clock.now() + MINUTE

        def fail(*_):
            if local.clock.now() < end:
                raise Unavailable("Local storage failed")

        local.hook.before = fail

    local.hook.after_calls(calls * percent // 100, fail_for_a_minute)
    demo.load(local.stack)
    assert contents(local.api) == expected


@pytest.mark.parametrize("percent", [40, 60, 80, 97])
def test_a_later_start_finishes_it(local, undisturbed, percent):
    calls, expected = undisturbed
    local.hook.crash_after(calls * percent // 100)
    with pytest.raises(Crash):
        demo.load(local.stack)
    local.hook.before = None
    local.clock.sleep(3 * DAY + HOUR)
    demo.load(local.stack)
    assert contents(local.api) == expected


def test_it_gives_up_with_the_cause_when_storage_never_comes_back(local):
    def fail(*_):
        raise Unavailable("The disk is full")

    local.hook.before = fail
    with pytest.raises(Unavailable, match=r"The disk is full.*next start"):
        demo.load(local.stack)


def test_it_closes_no_period_of_a_subscription_that_is_not_its_own(local):
    api = local.api
    api.customer("mine")
    mine = api.subscribe(api.product(api.aggregator(), tiers((None, 1))), "mine")
    demo.load(local.stack)
    assert api.statements(subscription_id=mine) == []


def test_its_plan_bills_a_fee_in_advance_a_discount_and_a_minimum(local):
    demo.load(local.stack)
    subscribers = local.api.get("/v2/subscriptions", plan_id="demo-team")["data"]
    assert [each["own_terms"] for each in subscribers] == [[], []]
    lines = [
        line for each in local.api.statements(subscription_id=subscribers[0]["id"]) for line in each["lines"]
    ]
    assert {("fee", True), ("discount", False), ("minimum_invoice_fee", False)} <= {
        (each["type"], each["in_advance"]) for each in lines
    }
