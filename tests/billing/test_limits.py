"""Limits in units and in money: what is used, what a spend may do, and what is announced."""

from decimal import Decimal

import pytest

from meterline.base.auth import Scope
from tests.support.audits import audit
from tests.support.client import event, group, tiers, where
from tests.support.limits import CALLS, CAP, Limited
from tests.support.shop import YEAR, fee, in_advance, rows

DAILY = {"period": "days"}


@pytest.fixture
def shop(stack):
    yield Limited(stack)
    stack.drain()
    assert audit(stack) == []


@pytest.fixture
def quick(local):
    yield Limited(local)
    local.drain()
    assert audit(local) == []


# Price lists


def test_a_free_plan_stops_at_1000_calls_in_each_billing_period(shop):
    shop.plan(code="free", currency="EUR", limits=[CALLS | {"max": 1000}])
    shop.move_to("2025-01-20T08:00Z")
    subscription = shop.subscribe(plan_id="free")
    assert [shop.spend(each) for each in (999, 2, 1, 1)] == [201, 402, 201, 402]
    assert shop.limits() == {
        "allowed": False,
        "balances": [],
        "limits": [
            {
                "code": "calls",
                "subscription_id": subscription,
                "currency": None,
                "action": "block",
                "max": 1000,
                "used": 1000,
                "remaining": 0,
                "reached": True,
                "aggregator_id": shop.api.get("/v1/aggregators/calls")["id"],
                "period_start": shop.subscription(subscription)["current_period_started_at"],
                "resets_at": shop.subscription(subscription)["current_period_ends_at"],
            }
        ],
    }
    shop.run_until("2025-02-20T07:59Z")
    assert shop.spend(1) == 402
    shop.run_until("2025-02-20T08:01Z")
    assert (shop.limits()["allowed"], shop.spend(1000), shop.spend(1)) == (True, 201, 402)
    shop.run_until("2025-04-01")
    assert shop.statements(subscription) == []


def test_a_trial_of_14_days_with_a_cap_and_then_a_paid_plan(shop):
    shop.plan(code="trial", currency="EUR", limits=[CALLS])
    shop.plan(in_advance("base", 3100), "calls", limits=[CALLS | {"max": None}])
    subscription = shop.subscribe(plan_id="trial", starts_at="2025-01-01")
    shop.api.amend(subscription, plan_id="pro", apply_at="2025-01-15")
    assert [shop.spend(each) for each in (100, 1)] == [201, 402]
    shop.run_until("2025-01-15T00:05Z")
    assert (shop.spend(500), shop.used(), shop.limits()["allowed"]) == (201, [600], True)
    shop.run_until("2025-02-05")
    assert shop.statements(subscription) == rows("""
        2025-01-15 | fee 1700            | | 1700
        2025-02-01 | usage 500, fee 3100 | | 3600
    """)


def test_more_included_usage_in_mid_period_keeps_what_is_used(quick):
    """Autumn's case: 10 included and then 20, of which 5 are used."""
    subscription = quick.subscribe(limits=[CALLS | {"max": 10}])
    quick.spend(5)
    quick.move_to("2025-01-16")
    quick.api.amend(subscription, limits=[CALLS | {"max": 20}])
    assert quick.limits()["limits"][0]["remaining"] == 15


# What is used


def test_late_replaced_and_deleted_events_correct_what_is_used(shop):
    shop.subscribe(
        {"id": "calls", "prices": tiers((10, 0), (None, 3))}, limits=[CALLS, CAP], starts_at="2024-12-10"
    )
    seen = []
    for sent in (
        event("a", "2024-12-20", v=30),
        event("before", "2024-12-09T23:59:59Z", v=500),
        event("late", "2024-12-10", v=5),
        event("a", "2024-12-20", v=20),
        event("late", "2025-01-10", v=5),
    ):
        shop.api.send(sent)
        seen.append(shop.used())
    shop.api.erase("a")
    assert [*seen, shop.used()] == [[30, 60], [30, 60], [35, 75], [25, 45], [20, 30], [0, 0]]


@pytest.mark.parametrize("how", [{}, {"apply_at": "now"}])
@pytest.mark.parametrize("interval", [{"period": "months"}, YEAR])
def test_a_change_of_plan_keeps_what_is_used(quick, how, interval):
    quick.plan("base", code="small", limits=[CALLS])
    quick.plan(
        {"id": "extra", "prices": fee(900), "payment_interval": interval}, limits=[CALLS | {"max": 150}]
    )
    subscription = quick.subscribe(plan_id="small")
    quick.spend(100)
    quick.move_to("2025-01-16")
    quick.api.amend(subscription, plan_id="pro", **how)
    assert (quick.used(), quick.spend(51), quick.spend(50)) == ([100], 402, 201)


def test_a_limit_runs_over_its_own_interval_in_the_subscriptions_zone(quick):
    limits = [CALLS | {"interval": DAILY}, CALLS | {"code": "year", "max": 250, "interval": YEAR}]
    quick.subscribe("base", limits=limits, starts_at="2025-01-01", timezone="Asia/Tokyo")
    answers = []
    for at in ("2025-01-01T14:59Z", "2025-01-01T14:59:30Z", "2025-01-01T15:00Z", "2025-03-01"):
        quick.move_to(at)
        answers.append(quick.spend(100))
    assert (answers, quick.used()) == ([201, 402, 201, 402], [0, 200])


def test_usage_under_all_the_customers_names_counts(quick):
    quick.use("2025-01-01T00:00:01Z", 60, customer="old")
    quick.subscribe(limits=[CALLS])
    own = quick.api.get("/v1/customers/acme")["id"]
    assert [quick.spend(10), quick.spend(10, customer=own)] == [201, 201]
    quick.api.put("/v1/customers/acme", {"external_id": "old"})
    assert (quick.used(), quick.spend(21), quick.spend(20, customer="old")) == ([80], 402, 201)


def test_quotients_add_up_to_the_limit_exactly(quick):
    quick.api.aggregator(code="minutes", property=None, expression="v / 60")
    quick.subscribe(limits=[{"code": "minutes", "aggregator_id": "minutes", "max": 2}])
    assert ([quick.spend(40) for _ in range(4)], quick.used()) == ([201, 201, 201, 402], [2])


def test_only_ingest_and_read_keys_of_the_workspace_read_limits(quick):
    quick.subscribe(limits=[CALLS])
    for scope in (Scope.INGEST, Scope.READ):
        assert quick.stack.client(scopes=[scope]).get("/v1/customers/acme/limits")["allowed"]
    quick.stack.client(scopes=[Scope.INGEST]).get("/v1/limits/reached", 403)
    quick.stack.client("other").get("/v1/customers/acme/limits", 404)


# Money


def charged_for_usage(shop, subscription):
    lines = shop.api.charges(subscription, None)["lines"]
    return sum(each["amount_excluding_tax"] for each in lines if each["type"] in ("usage", "overage"))


def test_money_is_the_charges_for_usage_and_overage_before_discounts_and_tax(shop):
    credits = {"id": "credits", "credit_count": 10, "overage_prices": tiers((None, 2))}
    storage = {"id": "storage", "prices": tiers((5, 0), (10, 10), (None, 1))}
    terms = {"discounts": [{"discount_percent": 50}], "minimum_invoice_fee": 9000, "tax": 20}
    subscription = shop.subscribe("base", "seats", credits, storage, limits=[CAP], **terms)
    shop.api.send(event("seat", "2025-01-01", event_type="seat"))
    spends = [(10, "call"), (12, "storage"), (25, "call"), (24, "call"), (1, "storage")]
    assert [shop.spend(v, event_type=kind) for v, kind in spends] == [201, 201, 402, 201, 402]
    assert shop.used() == [charged_for_usage(shop, subscription)] == [100]
    assert shop.limits()["limits"][0]["currency"] == "EUR"


def test_a_spend_that_costs_nothing_passes_no_cap_and_one_that_costs_a_fraction_does(quick):
    calls = {"id": "calls", "prices": tiers((None, 1), unit_count=1000)}
    quick.subscribe(calls, {"id": "storage", "prices": tiers((5, 0), (None, 1))}, limits=[CAP])
    quick.use("2025-01-01T00:00:01Z", 150_000)
    assert [quick.spend(5, event_type="storage"), quick.spend(1)] == [201, 402]


def test_a_spend_that_lowers_usage_is_accepted_though_it_costs_more(quick):
    quick.subscribe({"id": "calls", "prices": tiers((50, 10), (None, 1), type="bulk")}, limits=[CAP])
    assert [quick.spend(60, "a"), quick.spend(20, "a"), quick.used()] == [201, 201, [200]]
    assert [quick.spend(1), quick.spend(-1)] == [402, 201]


def test_a_cap_goes_through_price_groups_and_a_change_of_prices(quick):
    large = group("Large", where("model", "equals", "large"), tiers((None, 10)))
    quick.api.product("calls", large, tiers((10, 0), (None, 1)), code="models")
    subscription = quick.subscribe("models", limits=[CAP])
    assert [quick.spend(15, "a"), quick.spend(11, "a", model="large"), quick.used()] == [201, 402, [5]]
    quick.move_to("2025-01-16")
    quick.api.amend(subscription, {"id": "models", "prices": tiers((10, 0), (None, 5))}, apply_at="now")
    assert [quick.spend(20), quick.spend(19)] == [402, 201]
    assert quick.used() == [charged_for_usage(quick, subscription)] == [100]


@pytest.mark.parametrize(
    ("operation", "values", "answers"),
    [
        ("max", (4, 11, 10, 3), [201, 402, 201, 201]),
        ("average", (10, 12, 2, 18), [201, 402, 201, 201]),
        ("unique_count", (*range(11), 3), [*[201] * 10, 402, 201]),
    ],
)
def test_a_cap_holds_for_every_operation(quick, operation, values, answers):
    quick.api.product(quick.api.aggregator(operation), tiers((None, 10)), code="other")
    subscription = quick.subscribe("other", limits=[CAP])
    assert list(map(quick.spend, values)) == answers
    assert quick.used() == [charged_for_usage(quick, subscription)] == [100]


def test_a_daily_cap_counts_what_the_days_usage_adds(quick):
    prices = [{"type": "volume", "to": 50, "amount": 0, "flat_amount": 4900}, *tiers((None, 10))]
    quick.subscribe(
        {"id": "calls", "prices": prices}, limits=[CAP | {"interval": DAILY}], starts_at="2025-01-01"
    )
    assert (quick.spend(40), quick.used()) == (201, [0])
    quick.move_to("2025-01-02T12:00Z")
    assert [quick.spend(21), quick.spend(20), quick.used()] == [402, 201, [100]]
    # It is free on its own day, and would take a free unit from today.
    assert quick.spend(1, at="2025-01-01T12:00Z") == 402


def test_a_yearly_cap_adds_up_the_months_so_far(quick):
    calls = {"id": "calls", "prices": tiers((10, 0), (None, 1)), "min_amount": 5}
    quick.subscribe(calls, limits=[CAP | {"interval": YEAR}], starts_at="2025-01-01")
    quick.spend(60)
    quick.move_to("2025-03-31T23:59:59Z")
    assert quick.used() == [60]
    assert [quick.spend(40, at="2025-04-01T00:00:01Z"), quick.spend(26), quick.spend(25)] == [201, 402, 201]


def test_usage_that_another_subscription_bills_is_not_in_the_cap(quick):
    quick.subscribe("calls")
    quick.api.post(
        "/v2/subscriptions", {"customer_id": "acme", "products": [{"id": "calls"}], "limits": [CAP]}
    )
    quick.move_to("2025-01-02")
    assert (quick.spend(500), quick.used()) == (201, [0])


# Spends


def test_a_refused_spend_says_which_limit_and_stores_nothing(shop):
    shop.subscribe(limits=[CALLS])
    accepted = shop.api.post("/v1/events/spend", event("a", shop.now(), v=70))
    refused = shop.api.post("/v1/events/spend", event("b", shop.now(), v=31), 402)
    assert accepted["limits"] == refused["limits"] == shop.limits()["limits"]
    assert ("'calls'" in refused["message"], shop.api.total("calls")) == (True, 70)


def test_one_step_guards_limits_and_credits(shop):
    subscription = shop.subscribe({"id": "credits", "credit_count": 80}, limits=[CALLS])
    assert [shop.spend(81), shop.spend(80), shop.limits()["allowed"]] == [402, 201, False]
    shop.api.post("/v1/customers/acme/credits/credits/topup", {"credit_count": 500})
    assert [shop.limits()["allowed"], shop.spend(21), shop.spend(20), shop.balance()] == [True, 402, 201, 480]
    shop.api.amend(subscription, limits=[CALLS | {"action": "alert"}])
    assert [shop.limits()["allowed"], shop.spend(480), shop.spend(1)] == [True, 201, 402]


def test_a_spend_that_adds_nothing_is_accepted_past_the_limit(quick):
    quick.subscribe(limits=[CALLS])
    quick.spend(50, "a")
    quick.use(quick.now(), 500)
    assert [quick.spend(v, "a") for v in (51, 50, 49)] == [402, 201, 201]


def test_a_spend_counts_in_the_period_of_its_timestamp(quick):
    quick.subscribe(limits=[CALLS], starts_at="2025-01-01")
    quick.move_to("2025-01-31T23:59:59Z")
    assert [quick.spend(90, "a"), quick.spend(95, at="2025-02-01"), quick.used()] == [201, 201, [90]]
    quick.move_to("2025-02-01T00:00:01Z")
    assert [quick.spend(v, at="2025-01-31T23:59:59Z") for v in (11, 10)] == [402, 201]
    # A version that moves to another period is new there.
    assert [quick.spend(6, "a"), quick.spend(5, "a"), quick.used()] == [402, 201, [100]]


def test_a_period_goes_by_the_limits_that_it_has_now_or_had_at_its_end(quick):
    subscription = quick.subscribe(limits=[CALLS], starts_at="2025-01-01")
    quick.move_to("2025-01-16")
    quick.api.amend(subscription, limits=[CALLS | {"max": 50}], apply_at="now")
    assert quick.spend(51, at="2025-01-10") == 402
    quick.move_to("2025-02-02")
    quick.api.amend(subscription, limits=[CALLS | {"max": 5}])
    assert [quick.spend(v, at="2025-01-10") for v in (51, 50)] == [402, 201]


def test_an_event_that_no_limit_is_for_is_still_refused(quick):
    quick.api.aggregator(code="large", where=where("model", "equals", "large"))
    subscription = quick.subscribe(limits=[CALLS | {"aggregator_id": "large", "max": None}])
    assert [quick.spend(1, model="large"), quick.spend(1), quick.spend(1, event_type="storage")] == [
        201,
        402,
        402,
    ]
    quick.api.cancel(subscription)
    assert (quick.spend(1, model="large"), quick.limits()["limits"]) == (402, [])


@pytest.mark.parametrize("value", ["1,000", "", True, [5], "NaN"])
def test_a_value_that_is_no_number_is_a_400(quick, value):
    quick.api.aggregator(code="both", entity="both", property=None, expression="coalesce(w, 0) + missing + v")
    quick.subscribe(limits=[CALLS, CALLS | {"code": "both", "aggregator_id": "both"}])
    quick.subscribe({"id": "credits", "credit_count": 80}, customer="prepaid")
    for customer, event_type in (("acme", "call"), ("acme", "both"), ("prepaid", "call")):
        reply = quick.api.post(
            "/v1/events/spend", event("a", quick.now(), customer, event_type, v=value), 400
        )
        assert reply["errors"][0]["path"] == "record.v"
    assert (quick.spend("12.5"), quick.used()) == (201, [Decimal("12.5"), 0])


def test_a_spend_without_values_goes_by_whether_the_customer_is_allowed(quick):
    quick.subscribe(limits=[CALLS])
    assert [quick.spend(None), quick.spend(100, "a"), quick.spend(None)] == [201, 201, 402]
    assert [quick.spend(None, "a"), quick.spend(None)] == [201, 201]


def test_seats_are_limited_by_their_level(shop):
    seats = shop.api.get("/v1/products/seats")["aggregator_id"]
    shop.api.send(event("old", "2024-06-01", event_type="seat"))
    shop.subscribe(limits=[{"code": "seats", "aggregator_id": seats, "max": 2}])

    def seat(name, **fields):
        shop.stack.clock.sleep(10**6)
        return shop.spend(None, name, event_type="seat", **fields)

    assert [seat("a"), seat("b"), seat("a", role="admin"), seat("b", at="2024-01-01")] == [201, 402, 201, 402]
    assert [seat("a", off=1, at="2025-02-01"), seat("b")] == [201, 402]
    assert [seat("old", off=1), seat("b"), seat("old")] == [201, 201, 402]
    shop.move_to("2025-02-02")
    assert (shop.used(), shop.limits()["limits"][0]["resets_at"], seat("old")) == ([1], None, 201)


@pytest.mark.parametrize("in_place", [True, False])
def test_an_empty_balance_that_was_left_for_a_free_plan_refuses_nothing(quick, in_place):
    quick.plan(code="free", currency="EUR", limits=[CALLS])
    subscription = quick.subscribe({"id": "credits", "credit_count": 80}, starts_at="2025-01-01")
    if in_place:
        quick.api.amend(subscription, plan_id="free", apply_at="next_period")
    else:
        quick.api.cancel(subscription, cancellation_strategy="end_of_period")
        quick.api.post(
            "/v2/subscriptions", {"customer_id": "acme", "plan_id": "free", "starts_at": "2025-02-01"}
        )
    quick.move_to("2025-02-02")
    assert [quick.limits()["allowed"], quick.spend(100), quick.spend(1), quick.balance()] == [
        True,
        201,
        402,
        0,
    ]


# Plans and subscriptions


@pytest.mark.parametrize(
    ("limits", "path"),
    [
        ([CALLS | {"aggregator_id": "nothing"}], "limits.0.aggregator_id"),
        ([CAP, CALLS | {"aggregator_id": "peak"}], "limits.1.aggregator_id"),
        ([CALLS, CALLS], "limits.1.code"),
        ([CALLS | {"max": -1}], "limits.0.max"),
        ([CALLS | {"maximum": 1}], "limits.0.maximum"),
        ([CALLS | {"alert_at_percent": [0]}], "limits.0.alert_at_percent.0"),
        ([CALLS | {"alert_at_percent": [80, 80]}], "limits.0.alert_at_percent"),
        ([CAP | {"interval": {"period": "years", "count": 6}}], "limits.0.interval"),
        ([CAP | {"code": f"c{n}"} for n in range(11)], "limits"),
        ([], "products"),
    ],
)
def test_a_bad_limit_is_refused_by_name(quick, limits, path):
    quick.api.aggregator("max", code="peak")
    subscription = quick.subscribe(limits=[CAP])
    replies = [
        quick.plan(limits=limits, status=400),
        quick.api.post("/v2/subscriptions", {"customer_id": "acme", "limits": limits}, 400),
        quick.api.amend(subscription, limits=limits, status=400),
    ]
    assert [each["errors"][0]["path"] for each in replies] == [path] * 3


def test_a_free_plan_has_monthly_periods_for_changes_and_its_end(quick):
    quick.plan({"id": "base", "prices": fee(36_500), "payment_interval": YEAR})
    upgraded, ended = (
        quick.subscribe(limits=[CALLS], customer=each, starts_at="2025-01-01") for each in "ab"
    )
    reply = quick.api.amend(upgraded, plan_id="pro", apply_at="next_period")
    assert reply["pending_change"]["apply_at"] == reply["current_period_ends_at"] == "2025-02-01T00:00:00Z"
    assert (
        quick.api.cancel(ended, cancellation_strategy="end_of_period")["cancel_at"] == "2025-02-01T00:00:00Z"
    )
    assert (quick.api.charges(ended, None)["lines"], quick.api.close(ended)) == ([], [])
    quick.run_until("2026-01-05")
    assert quick.statements(upgraded) == rows("2026-01-01 | fee 33400 | | 33400")


def test_a_paid_plan_goes_to_a_free_one_and_back(quick):
    quick.plan(code="free", currency="EUR", limits=[CALLS])
    quick.plan("base", "calls")
    subscription = quick.subscribe(plan_id="pro", starts_at="2025-01-01")
    quick.api.amend(subscription, plan_id="free", apply_at="next_period")
    for month in (1, 2, 3):
        quick.use(f"2025-0{month}-10", 10 * month)
    quick.run_until("2025-02-20")
    quick.api.amend(subscription, plan_id="pro", products=[], apply_at="next_period")
    quick.run_until("2025-04-05")
    assert quick.statements(subscription) == rows("""
        2025-02-01 | fee 2000, usage 10 | | 2010
        2025-04-01 | fee 2000, usage 30 | | 2030
    """)


def test_what_a_get_gave_can_be_sent_back_and_null_removes_no_products(quick):
    subscription = quick.subscribe("base", limits=[CALLS, CAP])
    shown = quick.subscription(subscription)
    assert quick.api.put(f"/v2/subscriptions/{subscription}", shown)["limits"] == shown["limits"]
    quick.api.amend(subscription, products=None, status=400)
    assert quick.api.amend(subscription, limits=None)["limits"] == []


def test_a_migration_brings_new_limits_and_leaves_a_customers_own(quick):
    quick.plan("calls", limits=[CALLS])
    _, own = (quick.subscribe(plan_id="pro", customer=each) for each in ("acme", "own"))
    assert quick.api.amend(own, limits=[CAP])["own_terms"] == ["limits"]
    assert quick.reprice(limits=[CALLS | {"max": 200}])["version"] == 2
    migration = quick.migrate(apply_at="now")
    assert (migration["moved"], [each["subscription_id"] for each in migration["skipped"]]) == (1, [own])
    assert (quick.spend(200), quick.spend(101, customer="own")) == (201, 402)


def test_an_aggregator_stays_as_long_as_a_limit_names_it(shop):
    api, limits = shop.api, [CALLS | {"aggregator_id": shop.api.aggregator(code="own")}]
    shop.plan(currency="EUR", limits=limits)
    subscription = shop.subscribe("base", limits=limits)
    assert "plan" in api.delete("/v1/aggregators/own", status=409)["message"]
    api.delete("/v1/plans/pro")
    assert subscription in api.put("/v1/aggregators/own", {"operation": "max"}, 409)["message"]
    api.put("/v1/aggregators/own", {"entity": "storage"})
    shop.use(shop.now(), 100, "storage")
    assert shop.announced() == [("calls", 100, 100)]
    shop.move_to("2025-02-02")
    api.amend(subscription, limits=[])
    api.delete("/v1/aggregators/own")
    assert shop.spend(1, event_type="storage", at="2025-01-20") == 402
    shop.run_until("2025-02-03")


def test_the_most_products_and_limits_fit_one_commit(quick):
    api = quick.api
    grouped = group("Some", where("v", "gt", 1), tiers((None, 1)))
    products = [api.product(api.aggregator(entity=f"sold {n}"), grouped, tiers((None, 1))) for n in range(12)]
    limits = [
        CALLS | {"code": f"c{n}", "aggregator_id": api.aggregator(entity=f"free {n}")} for n in range(10)
    ]
    quick.plan(*products, limits=limits)
    api.customer()
    api.post("/v2/subscriptions", {"customer_id": "acme", "plan_id": "pro"}, headers={"Idempotency-Key": "k"})
    assert (quick.spend(101, event_type="free 9"), quick.spend(100, event_type="free 9")) == (402, 201)
