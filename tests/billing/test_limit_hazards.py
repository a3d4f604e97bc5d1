"""Limits beside prices, dates and edits that could let a spend past a cap, or refuse one in vain."""

from itertools import count

import pytest

from meterline.base.storage import Delete
from meterline.metering.series import Series
from meterline.metering.series.sums import sums_key
from tests.support.client import event, tiers
from tests.support.credits import status_of
from tests.support.inprocess import Harness
from tests.support.limits import CALLS, CAP, Limited
from tests.support.piecemeal import PiecemealStore
from tests.support.shop import YEAR

DAILY, WEEKLY = {"period": "days"}, {"period": "days", "count": 7}


@pytest.fixture
def shop(local):
    return Limited(local)


def test_a_stale_seat_version_does_not_pass_the_limit(shop):
    gb = shop.api.aggregator(entity="volume", type="licensed")
    shop.subscribe(limits=[{"code": "gb", "aggregator_id": gb, "max": 10}], starts_at="2025-01-01")
    assert shop.spend(5, "vol", event_type="volume") == 201
    assert shop.spend(1, "vol", at="2025-02-01", event_type="volume") == 201  # it shrinks next month
    shop.move_to("2025-01-10")
    assert (shop.spend(5000, "vol", event_type="volume"), shop.used()) == (409, [5])


@pytest.mark.parametrize("value", [0, -1])
def test_a_fee_for_each_event_does_not_pass_the_cap(shop, value):
    prices = [{"type": "bps", "percentage": 1, "per_unit_fee": 30}]
    shop.subscribe({"id": "calls", "prices": prices}, limits=[CAP])
    assert [shop.spend(1000), shop.spend(1000)] == [201, 201]
    assert ([shop.spend(value) for _ in range(3)], shop.used()) == ([402] * 3, [80])


def test_a_version_that_becomes_the_latest_does_not_pass_the_cap(shop):
    shop.api.product(shop.api.aggregator("latest"), tiers((None, 1)), code="level")
    shop.subscribe("level", limits=[CAP], starts_at="2025-01-01")
    shop.move_to("2025-01-10")
    assert [shop.spend(10, "a", at="2025-01-05"), shop.spend(5000, "b", at="2025-01-02")] == [201, 201]
    assert (shop.spend(5000, "b"), shop.used()) == (402, [10])


@pytest.mark.parametrize(("operation", "other", "used"), [("min", 5000, 10), ("average", 190, 100)])
def test_a_version_without_its_value_does_not_pass_the_cap(shop, operation, other, used):
    shop.api.product(shop.api.aggregator(operation), tiers((None, 1)), code="level")
    shop.subscribe("level", limits=[CAP])
    assert [shop.spend(10, "a"), shop.spend(other, "b")] == [201, 201]
    assert (shop.spend(None, "a"), shop.used()) == (402, [used])


def test_a_dated_edit_of_a_trials_limit_leaves_the_paid_plan_whole(shop):
    shop.plan(code="trial", currency="EUR", limits=[CALLS])
    shop.plan("base", "calls", limits=[CALLS | {"max": None}])
    subscription = shop.subscribe(plan_id="trial", starts_at="2025-01-01")
    shop.api.amend(subscription, plan_id="pro", apply_at="2025-01-15")
    shop.api.amend(subscription, limits=[CALLS | {"max": 200}], apply_at="2025-01-10")
    shop.run_until("2025-01-20")
    assert (shop.limits()["limits"][0]["max"], shop.spend(500)) == (None, 201)


def test_one_event_dated_ahead_does_not_use_up_a_yearly_cap(shop):
    shop.subscribe(
        {"id": "calls", "min_amount": 20}, limits=[CAP | {"interval": YEAR}], starts_at="2025-01-01"
    )
    shop.api.send(event("stray", "2025-12-01", v=1))
    assert shop.used()[0] == 20


def test_an_event_of_another_period_does_not_bring_in_a_pending_change(shop):
    subscription = shop.subscribe("calls", limits=[CAP], starts_at="2025-01-01")
    shop.api.amend(subscription, "calls", {"id": "storage", "min_amount": 400}, apply_at="2025-01-20")
    shop.api.send(event("stray", "2025-06-01", v=1))
    assert (shop.api.charges(subscription, None)["amount_excluding_tax"], shop.used()) == (0, [0])


def test_a_deleted_event_that_was_dated_ahead_leaves_nothing_in_a_yearly_cap(shop):
    shop.subscribe(
        {"id": "calls", "min_amount": 20}, limits=[CAP | {"interval": YEAR}], starts_at="2025-01-01"
    )
    shop.api.batch(
        [event(n, "2025-01-01T00:00:01Z", v=0) for n in range(400)] + [event("stray", "2025-12-01", v=1)]
    )
    shop.run_until("2025-01-02")
    shop.api.erase("stray")
    shop.run_until("2025-01-03")
    assert shop.used() == [20]


def test_a_raised_yearly_limit_holds_for_all_of_its_year(shop):
    yearly = CALLS | {"interval": YEAR}
    subscription = shop.subscribe(limits=[yearly], starts_at="2025-01-01")
    shop.spend(100)
    shop.move_to("2025-02-01T00:00:10Z")
    shop.api.amend(subscription, limits=[yearly | {"max": 1000}])
    assert shop.spend(1, at="2025-01-31T23:59:59Z") == 201


def test_a_day_that_is_over_goes_by_the_limit_at_its_end(shop):
    daily = CALLS | {"interval": DAILY}
    subscription = shop.subscribe(limits=[daily], starts_at="2025-01-01")
    shop.spend(100)
    shop.move_to("2025-01-10")
    shop.api.amend(subscription, limits=[daily | {"max": 1000}], apply_at="now")
    assert shop.spend(500, at="2025-01-01T12:00Z") == 402


def test_a_cancellation_does_not_put_a_months_flat_amount_into_a_weekly_cap(shop):
    prices = [{"type": "volume", "to": 50, "amount": 0, "flat_amount": 4900}, *tiers((None, 10))]
    subscription = shop.subscribe(
        {"id": "calls", "prices": prices}, limits=[CAP | {"interval": WEEKLY}], starts_at="2025-01-01"
    )
    shop.move_to("2025-02-02")
    assert shop.used() == [0]
    shop.api.cancel(subscription, cancel_at="2025-02-04")
    assert (shop.used(), shop.limits()["allowed"]) == ([0], True)


def test_a_dated_edit_leaves_the_minimum_of_a_pending_plan(shop):
    shop.plan("extra", code="trial")
    shop.plan("base", minimum_invoice_fee=9000)
    subscription = shop.subscribe(plan_id="trial", starts_at="2025-01-01")
    shop.api.amend(subscription, plan_id="pro", apply_at="2025-01-15")
    reply = shop.api.amend(subscription, minimum_invoice_fee=1, apply_at="2025-01-10")
    assert [each["minimum_invoice_fee"] for each in (reply["pending_change"], *reply["later_changes"])] == [
        1,
        9000,
    ]


def test_a_day_that_reaches_a_cheaper_bulk_tier_has_used_nothing(shop):
    calls = {"id": "calls", "prices": tiers((50, 10), (None, 1), type="bulk")}
    shop.subscribe(calls, limits=[CAP | {"interval": DAILY}], starts_at="2025-01-01")
    shop.use("2025-01-01", 50)
    shop.move_to("2025-01-02T12:00Z")
    assert (shop.spend(1), shop.used()) == (201, [0])


def test_a_lower_maximum_is_accepted_though_it_costs_more(shop):
    shop.api.product(shop.api.aggregator("max"), tiers((50, 10), (None, 1), type="bulk"), code="peak")
    shop.subscribe("peak", limits=[CAP])
    assert [shop.spend(60, "a"), shop.spend(20, "a"), shop.spend(21), shop.used()] == [201, 201, 402, [200]]


def test_limits_are_read_whenever_a_commit_comes_between(shop):
    shop.move_to("2025-01-20")
    own = shop.subscribe(limits=[CALLS | {"max": None}], starts_at="2024-12-15T12:30:30Z")
    stack, days = shop.stack, [f"2025-01-{day}T12:30:40Z" for day in range(10, 20)]
    for calls in count():
        stack.automatic = True
        shop.api.batch([event(f"a {calls} {n}", days[n % 10], v=1) for n in range(40)])
        stack.store.write(Delete(sums_key(Series("default", "call", "acme"), own)))  # as when they expire
        came, stack.automatic = [], False
        shop.api.batch([event(f"b {calls} {n}", days[n % 10], v=1) for n in range(40)])
        stack.hook.after_calls(calls, lambda came=came: came.append(stack.drain()))
        assert shop.used()[0] in (40 * calls + 20, 40 * calls + 40)
        stack.hook.before = None
        if not came:
            break


def with_one_seat(shop):
    seats = shop.api.get("/v1/products/seats")["aggregator_id"]
    shop.subscribe(limits=[{"code": "seats", "aggregator_id": seats, "max": 1}])
    assert shop.spend(1, "a", event_type="seat") == 201


@pytest.mark.parametrize("seed", range(4))
def test_a_seat_is_not_given_away_while_its_leaving_is_half_visible(sqlite, seed):
    stack = Harness(sqlite, store=lambda inner: PiecemealStore(inner, seed))
    with_one_seat(shop := Limited(stack))
    stack.automatic, statuses = False, []

    def meanwhile(call, _):
        if call == "reveal":
            stack.hook.before, now = None, stack.clock.time
            statuses.append(status_of(stack.store, event(len(statuses), shop.now(), event_type="seat")))
            stack.clock.time, stack.hook.before = now, meanwhile

    stack.hook.before = meanwhile
    assert shop.spend(1, "a", "2025-01-10", event_type="seat", off=True) == 201
    stack.hook.before = None
    stack.drain()
    assert (set(statuses) - {402, 503}, bool(statuses), shop.used()) == (set(), True, [1])


def test_a_seat_that_is_deleted_before_it_leaves_makes_room_at_once(shop):
    with_one_seat(shop)
    shop.spend(1, "a", "2025-01-10", event_type="seat", off=True)
    shop.api.erase("a")
    assert shop.spend(1, "b", event_type="seat") == 201
