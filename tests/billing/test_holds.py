"""A hold lapses unless its id is sent again, and nothing that was sent for good ever does."""

from contextlib import suppress
from itertools import count

import pytest

from meterline.base.auth import workspaces
from meterline.base.storage import Delete
from meterline.metering.deletions import lapsing
from meterline.metering.events import Identity
from meterline.metering.events.holds import HELD
from tests.support.audits import audit
from tests.support.client import event
from tests.support.inprocess import Crash
from tests.support.limits import CALLS, Limited

AT = "2025-01-01T00:00:30Z"
LATER = "2025-01-01T00:20Z"


def limited(stack):
    shop = Limited(stack)
    shop.own = shop.subscribe(limits=[CALLS], starts_at="2025-01-01")
    return shop


@pytest.fixture
def shop(stack):
    yield limited(stack)
    assert audit(stack) == []


@pytest.fixture
def quick(local):
    yield limited(local)
    assert audit(local) == []


def test_a_hold_counts_until_it_lapses_at_the_first_run_after_its_time(shop):
    assert [shop.spend(70, hold_for=900), shop.spend(20, hold_for=60), shop.spend(11)] == [201, 201, 402]
    used = []
    for minute in ("00:00:59", "00:10", "00:20"):
        shop.run_until(f"2025-01-01T{minute}Z")
        used += shop.used()
    assert (used, list(lapsing.LAPSE_JOBS.all(shop.stack.store))) == ([90, 70, 0], [])


def test_a_hold_on_credits_lapses_too(quick):
    quick.subscribe({"id": "credits", "credit_count": 80}, customer="prepaid")
    assert (quick.spend(30, hold_for=1, customer="prepaid"), quick.balance("prepaid")) == (201, 50)
    quick.run_until(LATER)
    assert quick.balance("prepaid") == 80


SENDS = {
    "spend": lambda api, sent: api.post("/v1/events/spend", sent),
    "plain": lambda api, sent: api.send(sent),
    "batch": lambda api, sent: api.batch([sent]),
    "priced": lambda api, sent: api.price(sent),
}


@pytest.mark.parametrize("route", SENDS)
@pytest.mark.parametrize(("at", "v", "kept"), [(AT, 40, 40), (AT, 70, 70), ("2025-01-01T00:00:01Z", 40, 70)])
def test_any_send_of_its_id_keeps_it(shop, route, at, v, kept):
    shop.spend(70, "a", AT, hold_for=60)
    SENDS[route](shop.api, event("a", at, v=v))
    shop.run_until(LATER)
    assert shop.used() == [kept]


def test_a_hold_that_comes_again_after_its_settlement_changes_nothing(quick):
    answers = [
        quick.spend(v, "a", AT, hold_for) for v, hold_for in ((70, 60), (40, None), (70, 60), (40, 60))
    ]
    quick.run_until(LATER)
    assert (answers, quick.used()) == ([201, 201, 409, 201], [40])


@pytest.mark.parametrize("v", [70, 80])
def test_a_hold_is_extended_by_sending_it_again(quick, v):
    quick.spend(70, "a", AT, hold_for=60)
    quick.spend(v, "a", AT, hold_for=1800)
    quick.run_until(LATER)
    assert quick.used() == [v]
    quick.run_until("2025-01-01T00:40Z")
    assert quick.used() == [0]


def test_a_hold_is_settled_after_its_limit_has_gone(quick):
    quick.spend(70, "a", AT, hold_for=60)
    quick.api.delete(f"/v2/subscriptions/{quick.own}")
    assert quick.spend(40, "a", AT) == 201
    quick.run_until(LATER)
    assert quick.api.total("calls") == 40


@pytest.mark.parametrize("hold_for", ["0", "-1", "1.5", "soon", "604801"])
def test_a_bad_time_is_a_400(quick, hold_for):
    assert quick.spend(1, hold_for=hold_for) == 400


def each_moment(quick, first, second):
    """`second` comes between every two storage calls of `first` in turn. Each hold is due, and of 1."""
    stack = quick.stack
    for calls in count():
        stack.automatic = True
        quick.spend(1, f"hold {calls}", AT, hold_for=1)
        stack.clock.sleep(2 * 10**6)
        stack.automatic, came = False, []
        sent = event(f"hold {calls}", AT, v=1)
        stack.hook.after_calls(calls, lambda sent=sent, came=came: came.append(second(sent)))
        first(sent)
        stack.hook.before = None
        if not came:
            second(sent)
        quick.stack.run_schedules()
        stack.drain()
        assert quick.used() == [calls + 1]
        if not came:
            return


@pytest.mark.parametrize("route", ["spend", "plain", "batch"])
@pytest.mark.parametrize("lapses_first", [True, False])
def test_a_settlement_that_meets_the_lapse_is_kept(quick, route, lapses_first):
    def lapse(_):
        lapsing.wake(quick.stack.store, workspaces.every(quick.stack.store))
        quick.stack.drain("backfill")

    def settle(sent):
        SENDS[route](quick.api, sent)

    each_moment(quick, *((lapse, settle) if lapses_first else (settle, lapse)))


def test_a_crash_at_any_point_of_a_lapse_is_made_up_for(quick):
    for calls in count():
        quick.spend(5, hold_for=1)
        quick.stack.clock.sleep(2 * 10**6)
        quick.stack.hook.crash_after(calls)
        finished = False
        with suppress(Crash):
            lapsing.wake(quick.stack.store, workspaces.every(quick.stack.store))
            quick.stack.drain("backfill")
            finished = True
        quick.stack.hook.before = None
        quick.stack.run_schedules()
        quick.stack.drain()
        assert quick.used() == [0]
        if finished:
            break


def test_the_audit_finds_a_hold_that_would_never_lapse(quick):
    quick.spend(5, "a", hold_for=1)
    store, identity = quick.stack.store, Identity("default", "call", "a")
    store.write(Delete(lapsing.reminding(identity, store.get(identity.key)[HELD]).key))
    assert len(audit(quick.stack)) == 1
    audit(quick.stack, repair=True)
    quick.run_until(LATER)
    assert quick.used() == [0]


def test_a_hold_below_zero_is_refused(quick):
    assert [quick.spend(-500, hold_for=60), quick.spend(600)] == [400, 402]


def test_a_settlement_that_is_refused_keeps_the_estimate(shop):
    assert [shop.spend(70, "a", AT, hold_for=60), shop.spend(110, "a", AT)] == [201, 402]
    assert [shop.spend(10, "b", AT, hold_for=60), shop.spend(110, "b", AT, hold_for=60)] == [201, 402]
    shop.run_until(LATER)
    assert shop.used() == [70]


def test_another_products_client_keeps_it_too(quick):
    sent = {
        "transaction_id": "a",
        "external_subscription_id": "acme",
        "code": "call",
        "properties": {"v": 40},
    }
    quick.api.post("/api/v1/events", {"event": sent}, 204)
    name = quick.api.get("/v1/events", event_type="call")["data"][0]["record"]["id"]
    quick.api.erase(name)
    quick.spend(70, name, hold_for=60)
    quick.api.post("/api/v1/events", {"event": sent}, 204)
    quick.run_until(LATER)
    assert quick.used() == [70]
