"""`limit.reached`, and the list of customers that are past a mark."""

import pytest

from meterline.base.clock import SECOND
from meterline.base.storage import Delete, Put
from meterline.billing.limits import gauges
from meterline.billing.limits.gauges import Units
from meterline.billing.limits.marks import entry_key
from meterline.metering.series import Series
from meterline.metering.series.sums import sums_key
from tests.support.audits import audit
from tests.support.client import event, tiers
from tests.support.limits import CALLS, CAP, Limited

MARKED = CALLS | {"alert_at_percent": [80, 100]}


@pytest.fixture
def shop(stack):
    return Limited(stack)


@pytest.fixture
def quick(local):
    return Limited(local)


def test_each_mark_is_announced_once_in_a_period_for_spends_and_plain_events(shop):
    subscription = shop.subscribe(limits=[MARKED], starts_at="2025-01-01")
    assert (shop.spend(79), shop.announced(), shop.spend(1, "a")) == (201, [], 201)
    shop.api.erase("a")
    shop.use(shop.now(), 30)
    shop.run_until("2025-01-20")
    assert shop.announced() == [("calls", 80, 80), ("calls", 100, 109)]
    assert shop.stack.sender.data("limit.reached")[0] == {
        "customer_id": shop.api.get("/v1/customers/acme")["id"],
        "external_id": "acme",
        "subscription_id": subscription,
        "code": "calls",
        "percent": 80,
        "used": 80,
        "max": 100,
        "period_start": "2025-01-01T00:00:00Z",
        "period_end": "2025-02-01T00:00:00Z",
    }
    shop.run_until("2025-02-02")
    shop.spend(85)
    shop.use("2025-01-20", 5)
    assert shop.announced() == [("calls", 80, 80), ("calls", 80, 85), ("calls", 100, 109)]
    assert audit(shop.stack) == []


def test_plain_events_reach_a_mark_in_money(quick):
    quick.subscribe("calls", "storage", limits=[CAP | {"action": "alert"}])
    quick.use(quick.now(), 60)
    quick.use(quick.now(), 45, "storage")
    assert (quick.announced(), quick.limits()["allowed"]) == ([("cap", 100, 105)], True)


def test_a_late_event_is_announced_for_the_last_period_and_one_ahead_when_its_period_begins(quick):
    quick.subscribe(limits=[CALLS], starts_at="2024-10-01")
    for day, units in (("2024-11-15", 101), ("2024-12-15", 102), ("2025-02-01", 103)):
        quick.use(day, units)
    assert (quick.announced(), quick.past_a_mark()) == ([("calls", 100, 102)], [])
    quick.run_until("2025-02-01T00:05Z")
    assert (quick.announced()[1:], quick.past_a_mark()) == ([("calls", 100, 103)], [("acme", 100)])


def test_a_limit_that_is_raised_has_new_marks_and_one_that_is_lowered_has_not(quick):
    subscription = quick.subscribe(limits=[MARKED])
    quick.spend(50)
    for minute, most in enumerate((60, 55, 200), 1):
        quick.api.amend(subscription, limits=[MARKED | {"max": most}])
        quick.run_until(f"2025-01-01T00:{minute}0Z")
    quick.spend(110)
    assert quick.announced() == [("calls", 80, 50), ("calls", 80, 160)]


def test_a_pending_plan_is_looked_at_when_it_applies(quick):
    quick.plan(code="free", currency="EUR", limits=[CALLS])
    subscription = quick.subscribe("base")
    quick.api.amend(subscription, plan_id="free", apply_at="2025-01-15")
    quick.use(quick.now(), 150)
    quick.run_until("2025-01-14")
    assert quick.announced() == []
    quick.run_until("2025-01-15T00:05Z")
    assert quick.announced() == [("calls", 100, 150)]


def test_more_marks_than_fit_a_commit_are_all_announced(quick):
    marks = {"alert_at_percent": list(range(10, 101, 10))}
    quick.subscribe(limits=[CALLS | marks | {"code": f"c{n}"} for n in range(10)])
    assert [quick.spend(1), quick.spend(99)] == [201, 201]
    quick.run_until("2025-01-01T00:10Z")
    assert len(quick.announced()) == len(set(quick.announced())) == 100


def test_a_spend_and_a_plain_event_that_reach_a_mark_between_them_announce_it(quick):
    """The plain event is counted and looked at while the spend is on its way."""
    quick.subscribe("calls", "storage", limits=[CAP | {"action": "alert"}])
    quick.spend(1)
    quick.use(quick.now(), 1, "storage")
    stack = quick.stack
    stack.automatic = False
    quick.use(quick.now(), 50, "storage")

    def meanwhile(call, _):
        if call == "transact":
            stack.hook.before = None
            stack.drain()

    stack.hook.before = meanwhile
    assert (quick.spend(50), quick.announced()) == (201, [("cap", 100, 102)])


@pytest.mark.logs("A balance could not be looked at")
def test_a_limit_that_cannot_be_read_holds_up_no_counting(quick, monkeypatch):
    quick.subscribe(limits=[CALLS])
    with monkeypatch.context() as patched:
        patched.setattr(Units, "used", lambda *_: 1 / 0)
        quick.use(quick.now(), 150)
    assert (quick.api.total("calls"), quick.announced()) == (150, [])
    quick.run_until("2025-01-01T00:10Z")
    assert quick.announced() == [("calls", 100, 150)]


def test_the_list_has_those_that_are_past_a_mark_now(shop):
    subscriptions = {}
    for name, units in {"a": 85, "b": 10, "c": 100, "d": 90, "e": 90, "f": 95}.items():
        subscriptions[name] = shop.subscribe(limits=[MARKED], customer=name, starts_at="2025-01-01")
        shop.spend(units, name, customer=name)
    shop.spend(20, "d", customer="d")
    shop.api.delete(f"/v2/subscriptions/{subscriptions['e']}")
    shop.api.delete("/v1/customers/e")
    pages, cursor = [], None
    while not pages or cursor:
        pages.append(shop.past_a_mark(limit=2, cursor=cursor))
        cursor = shop.api.get("/v1/limits/reached", limit=2, cursor=cursor)["next_cursor"]
    assert pages == [[("a", 80), ("c", 100)], [], [("f", 80)]]
    shop.run_until("2025-01-01T00:10Z")
    assert shop.past_a_mark(limit=3) == [("a", 80), ("c", 100), ("f", 80)]
    shop.run_until("2025-02-01T00:10Z")
    assert shop.api.get("/v1/limits/reached", limit=1) == {"data": [], "has_more": False, "next_cursor": None}
    shop.api.get("/v1/limits/reached", 400, code="calls")


def test_the_audit_mends_wrong_sums_and_a_missing_entry(quick):
    subscription = quick.subscribe(limits=[MARKED], starts_at="2024-11-20")
    quick.api.batch([event(n, f"2024-12-{n:02}", v=8) for n in range(1, 31)] + [event(40, "2024-11-01", v=0)])
    store, key = quick.stack.store, sums_key(Series("default", "call", "acme"), subscription)
    assert (quick.used(), audit(quick.stack)) == ([88], [])
    store.write(Put(key, {**store.get(key), "sums": b"damaged"}))
    store.write(Delete(entry_key("default", quick.api.get("/v1/customers/acme")["id"])))
    assert len(audit(quick.stack)) == 2
    audit(quick.stack, repair=True)
    assert (quick.used(), quick.past_a_mark(), audit(quick.stack)) == ([88], [("acme", 80)], [])


def test_a_late_event_reaches_a_mark_of_february_until_march_is_over(quick):
    quick.subscribe(limits=[CALLS], starts_at="2025-01-01")
    quick.run_until("2025-03-30")
    quick.use("2025-02-20", 150)
    assert quick.announced() == [("calls", 100, 150)]


def test_a_late_event_reaches_a_mark_of_a_subscription_that_has_just_ended_beside_another(quick):
    quick.subscribe(limits=[CALLS | {"code": "other", "max": None}], starts_at="2025-01-01")
    fields = {"customer_id": "acme", "limits": [CALLS], "starts_at": "2025-01-01", "cancel_at": "2025-01-20"}
    quick.api.post("/v2/subscriptions", fields)
    quick.run_until("2025-01-20T00:20Z")
    quick.use("2025-01-19T23:59Z", 150)
    assert quick.announced() == [("calls", 100, 150)]


def test_raising_a_daily_limit_announces_nothing_more_of_yesterday(quick):
    own = quick.subscribe(limits=[CALLS | {"interval": {"period": "days"}}], starts_at="2025-01-01")
    quick.use(quick.now(), 150)
    quick.run_until("2025-01-02T09:00Z")
    quick.api.amend(own, limits=[CALLS | {"interval": {"period": "days"}, "max": 120}])
    quick.run_until("2025-01-02T09:20Z")
    assert quick.announced() == [("calls", 100, 150)]


def test_a_voided_grant_reaches_a_mark_in_money(quick):
    credits = {"id": "credits", "credit_count": 10, "overage_prices": tiers((None, 2))}
    quick.subscribe(credits, limits=[CAP | {"action": "alert"}], starts_at="2025-01-01")
    quick.run_until("2025-01-01T00:10Z")
    path = "/v1/customers/acme/credits/credits"
    grant = quick.api.post(f"{path}/topup", {"credit_count": 100})["id"]
    quick.use(quick.now(), 70)
    quick.api.call("PATCH", f"{path}/transactions/{grant}", {"expires_at": "2025-01-01"}, status=200)
    quick.run_until("2025-01-01T00:20Z")
    assert quick.announced() == [("cap", 100, 120)]


def test_rating_that_outlasts_a_batchs_budget_is_left_to_the_schedule(quick, monkeypatch):
    daily = {"id": "calls", "prices": tiers((None, 1)), "payment_interval": {"period": "days"}}
    quick.subscribe(
        daily, limits=[CAP | {"interval": {"period": "days", "count": 60}}], starts_at="2024-11-10"
    )
    quick.use(quick.now(), 1)
    rated, bill = [], gauges.bill_usage

    def slowly(*given):
        quick.stack.clock.sleep(SECOND // 10)
        rated.append(given)
        return bill(*given)

    monkeypatch.setattr(gauges, "bill_usage", slowly)
    quick.use(quick.now(), 100)
    assert (quick.api.total("calls"), quick.announced(), len(rated) < 10) == (101, [], True)
    quick.run_until("2025-01-01T00:10Z")
    assert quick.announced() == [("cap", 100, 101)]
