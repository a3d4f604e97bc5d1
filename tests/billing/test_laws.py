"""Bills that a customer would dispute, and what they come to. June has 30 days, and amounts are in cents."""

import pytest

from meterline.base.storage import Table
from meterline.billing.rating import charges
from tests.support.audits import audit
from tests.support.client import amounts, event, group, tiers, where
from tests.support.money.laws import fee
from tests.support.naive import accountant

JUNE = "2025-06-01"
UNIT = tiers((None, 1))


def only_product(api):
    return api.get("/v1/products")["data"][0]["id"]


def closed(stack, subscription, until="2025-07-01"):
    stack.clock.move_to(max(until, "2025-07-01") + "T01:00Z")
    statements = stack.api.close(subscription, until=until)
    for each in statements:
        accountant.check_statement(each)
    return statements


def billed(stack, subscription, until="2025-07-01"):
    return [each["amount_excluding_tax"] for each in closed(stack, subscription, until)]


def subscribe(api, *products, starts_at=JUNE):
    return api.post(
        "/v2/subscriptions", {"customer_id": "acme", "starts_at": starts_at, "products": products}
    )["id"]


# 1. The same prices give the same bill


def with_base(overage):
    return {"prices": [*tiers((10**6, 0), flat_amount=4900), *tiers((None, overage))]}


def at_prices(*steps, **fields):
    return {"prices": tiers(*steps, **fields)}


FREE_THEN_10 = at_prices((1000, 0), (None, 10))


@pytest.mark.parametrize(
    ("operation", "old", "new", "used", "expected"),
    [
        ("sum", with_base(2), with_base(3), (10, 0), [2450, 2450]),
        ("max", at_prices((None, 10)), at_prices((None, 9)), (100, 100), [500, 450]),
        ("sum", FREE_THEN_10, {**FREE_THEN_10, "max_amount": 10**9}, (1000, 1000), [0, 10_000]),
        ("unique_count", at_prices((None, 7)), at_prices((None, 9)), (5, 5), [7, 0]),
        (
            "sum",
            at_prices((None, 1)),
            at_prices((100, 10), (None, 1), type="bulk"),
            (100, 1),
            [100, -899, 799],
        ),
    ],
    ids=["a flat amount", "a max", "free units", "a value in both halves", "never below zero"],
)
def test_the_pieces_of_a_period_share_its_tiers(stack, api, operation, old, new, used, expected):
    subscription = api.sell(UNIT, operation=operation, starts_at=JUNE, **old)
    api.amend(subscription, {"id": only_product(api), **new}, apply_at="2025-06-16")
    api.send(event("a", "2025-06-05", v=used[0]), event("b", "2025-06-20", v=used[1]))
    (statement,) = closed(stack, subscription)
    assert [each["amount_excluding_tax"] for each in statement["lines"]] == expected


def test_a_late_event_in_the_first_piece_is_priced_with_what_it_does_to_the_second(stack, api):
    subscription = api.sell(tiers((10, 0), (None, 5)), starts_at=JUNE)
    api.amend(
        subscription, {"id": only_product(api), "prices": tiers((10, 0), (None, 7))}, apply_at="2025-06-11"
    )
    api.send(event("second", "2025-06-12", v=10))
    assert billed(stack, subscription) == [0]
    assert amounts(api.price(event("first", "2025-06-02", v=4))) == [0, 28]
    assert billed(stack, subscription) == [28]


def test_products_that_are_held_side_by_side_share_nothing(stack, api):
    api.customer()
    aggregator = api.aggregator()
    first, second, third = (api.product(aggregator, tiers((10, 0), (None, 1))) for _ in range(3))
    subscription = subscribe(api, {"id": first}, {"id": second})
    api.amend(subscription, second, third, apply_at="2025-06-11")
    api.send(event("a", "2025-06-02", v=8), event("b", "2025-06-12", v=8))
    assert billed(stack, subscription) == [6 + 6]


# 2. A fee goes by the time that it was held


def test_a_yearly_fee_that_is_swapped_on_day_360_is_not_refunded(stack, api):
    api.customer()
    yearly = {"period": "years"}
    dear, cheap = (
        api.product(None, {"prices": fee(each), "billing_interval": yearly}, type="flat_fee")
        for each in (1_200_000, 120_000)
    )
    subscription = api.subscribe(dear, starts_at="2025-01-01")
    stack.clock.move_to("2025-12-27")
    api.amend(subscription, cheap)
    assert billed(stack, subscription, "2026-01-01") == [1_183_562 + 1644]


def seat(name, at, customer="acme", **properties):
    return event(name, at, customer, "seat", **properties)


def seat_product(api, prices):
    aggregator = api.aggregator("count", entity="seat", type="licensed", where=where("off", "isNull"))
    return api.product(aggregator, prices, type="seat")


def test_seats_pay_the_flat_amount_of_each_bulk_tier_for_their_time_in_it(stack, api):
    api.customer()
    prices = [
        {"type": "bulk", "to": 10, "amount": 0, "flat_amount": 10_000},
        {"type": "bulk", "amount": 0, "flat_amount": 30_000},
    ]
    subscription = api.subscribe(seat_product(api, prices), starts_at=JUNE, calculation_method="pro_rata")
    api.batch([*(seat(n, JUNE) for n in range(10)), seat(10, "2025-06-16")])
    assert billed(stack, subscription) == [20_000]


def test_seats_that_are_added_bill_from_the_change_and_usage_from_the_periods_start(stack, api):
    api.customer()
    base, seats = api.product(None, fee(0), type="flat_fee"), seat_product(api, tiers((None, 3000)))
    subscription = api.subscribe(base, starts_at=JUNE)
    api.send(seat("ann", JUNE), event("a", "2025-06-02", v=7))
    stack.clock.move_to("2025-06-21")
    api.amend(subscription, base, seats, api.product(api.aggregator(), UNIT))
    assert billed(stack, subscription) == [1000 + 7]


# 3 and 4. Credits


def credit_product(api, aggregator):
    return api.product(None, type="credit", credit_aggregators=[{"aggregator_id": aggregator}])


def allowance(product, count, amount=4900):
    return {"id": product, "credit_count": count, "prices": fee(amount)}


def balance(api, product, **query):
    return api.get(f"/v1/customers/acme/credits/{product}", **query)


def spend(api, name, v, status=201, at="2025-06-20"):
    return api.post("/v1/events/spend", event(name, at, v=v), status)


@pytest.mark.parametrize("apply_at", [None, "now"])
def test_credits_that_are_swapped_for_a_free_fee_on_day_29_are_paid_for(stack, api, apply_at):
    api.customer()
    credits, free = credit_product(api, api.aggregator()), api.product(None, fee(0), type="flat_fee")
    subscription = subscribe(api, allowance(credits, 100))
    stack.clock.move_to("2025-06-29")
    pending = api.amend(subscription, free, apply_at=apply_at)["pending_change"]
    assert (pending["apply_at"], [each["id"] for each in pending["products"]]) == (
        "2025-07-01T00:00:00Z",
        [free],
    )
    assert balance(api, credits)["current_balance"] == 100
    assert billed(stack, subscription, "2025-08-01") == [4900, 0]


def test_an_upgrade_adds_the_difference_and_leaves_a_top_up_alone(stack, api):
    stack.clock.move_to("2025-04-01")
    api.customer()
    credits = credit_product(api, api.aggregator())
    subscription = subscribe(api, allowance(credits, 100, 1000), starts_at="2025-04-01")
    api.post(f"/v1/customers/acme/credits/{credits}/topup", {"credit_count": 200})
    stack.clock.move_to("2025-04-05")
    spend(api, "a", 100, at="2025-04-05")
    api.amend(subscription, allowance(credits, 300, 3000), apply_at="2025-04-16")
    assert balance(api, credits)["current_balance"] == 200
    stack.clock.move_to("2025-04-17")
    assert [(each["credit_count"], each["remaining"]) for each in balance(api, credits)["grants"]] == [
        (100, 0),
        (200, 200),
        (100, 100),
    ]
    assert billed(stack, subscription, "2025-05-01") == [2000]


def test_a_change_at_the_periods_start_replaces_its_credits_whole(stack, api):
    api.customer()
    credits = credit_product(api, api.aggregator())
    subscription = subscribe(api, allowance(credits, 1000, 49_000))
    assert api.amend(subscription, allowance(credits, 100), apply_at=JUNE)["pending_change"] is None
    assert (balance(api, credits)["current_balance"], billed(stack, subscription)) == (100, [4900])


def test_an_upgrade_overrules_a_downgrade_that_waits(stack, api):
    api.customer()
    credits = credit_product(api, api.aggregator())
    subscription = subscribe(api, allowance(credits, 100))
    assert api.amend(subscription, allowance(credits, 50, 900))["pending_change"]
    assert api.amend(subscription, allowance(credits, 300, 9900))["pending_change"] is None
    assert billed(stack, subscription, "2025-08-01") == [9900, 9900]


def test_an_empty_balance_that_was_swapped_for_another_refuses_no_spend(stack, api):
    api.customer()
    aggregator = api.aggregator()
    small, large = credit_product(api, aggregator), credit_product(api, aggregator)
    subscription = subscribe(api, allowance(small, 100))
    api.amend(subscription, allowance(large, 10_000, 9900), apply_at="2025-06-16")
    stack.clock.move_to("2025-06-20")
    assert [each["expires_at"] for each in balance(api, small)["grants"]] == ["2025-06-16T00:00:00Z"]
    assert [each["current_balance"] for each in spend(api, "a", 500)["balances"]] == [0, 4500]
    spend(api, "b", 4501, 402)
    assert audit(stack) == []


def test_usage_that_a_metered_product_has_billed_is_no_debt(stack, api):
    api.customer()
    aggregator = api.aggregator()
    credits, metered = credit_product(api, aggregator), api.product(aggregator, UNIT)
    subscription = subscribe(api, allowance(credits, 100), starts_at="2025-05-01")
    api.amend(subscription, metered, apply_at=JUNE)
    spend(api, "uncovered", 1, 402, at="2025-06-10")
    api.send(event("a", "2025-06-10", v=5000))
    assert billed(stack, subscription) == [4900, 5000]
    api.post(f"/v1/customers/acme/credits/{credits}/topup", {"credit_count": 1000})
    assert balance(api, credits)["current_balance"] == 1000
    api.delete(f"/v2/subscriptions/{subscription}")
    assert balance(api, credits)["current_balance"] == 1000


def test_usage_after_a_cancellation_is_still_a_debt_if_nothing_else_pays_for_it(api):
    api.customer()
    credits = credit_product(api, api.aggregator())
    api.cancel(subscribe(api, allowance(credits, 100)), cancel_at="2025-06-05")
    api.send(event("a", "2025-06-10", v=30))
    assert balance(api, credits)["current_balance"] == -30


def test_a_subscription_warns_of_credits_and_a_metered_product_on_the_same_events(api):
    api.customer()
    credits = credit_product(api, api.aggregator())
    same, other = (api.product(api.aggregator("count", entity=each), UNIT) for each in ("call", "visit"))
    subscription = subscribe(api, allowance(credits, 100), {"id": other})
    assert api.get(f"/v2/subscriptions/{subscription}")["warnings"] == []
    shown = api.amend(subscription, allowance(credits, 100), same)
    assert [credits in each and same in each for each in shown["warnings"]] == [True]
    assert api.put(f"/v2/subscriptions/{subscription}", shown)["warnings"] == shown["warnings"]
    assert api.get("/v2/subscriptions")["data"][0]["warnings"] == shown["warnings"]


# 5. An edit changes what it names


def test_a_pending_change_does_not_bring_back_an_add_on_that_is_removed_later(stack, api):
    api.customer()
    base, add_on = (api.product(None, fee(each), type="flat_fee") for each in (1000, 50_000))
    subscription = subscribe(api, {"id": base}, {"id": add_on})
    api.amend(subscription, {"id": base, "prices": fee(1200)}, add_on, apply_at="next_period")
    api.amend(subscription, base)
    assert billed(stack, subscription, "2025-08-01")[1] == 1200


def test_a_swap_overrules_a_pending_swap_of_the_same_product(stack, api):
    api.customer()
    aggregator = api.aggregator()
    first, planned, chosen = (api.product(aggregator, tiers((None, each))) for each in (1, 10, 100))
    subscription = subscribe(api, {"id": first})
    api.amend(subscription, planned, apply_at="next_period")
    assert api.amend(subscription, chosen)["pending_change"] is None
    api.send(event("a", "2025-07-02", v=1))
    assert billed(stack, subscription, "2025-08-01") == [0, 100]


def test_an_edit_that_would_leave_no_product_after_the_pending_change_is_refused(api):
    api.customer()
    first, second = (api.product(None, fee(each), type="flat_fee") for each in (1, 2))
    subscription = subscribe(api, {"id": first}, {"id": second})
    api.amend(subscription, first, apply_at="next_period")
    assert "would be 0 at 2025-07-01" in api.amend(subscription, second, status=400)["message"]


def test_fresh_prices_keep_the_minimum(stack, api):
    subscription = api.sell(UNIT, starts_at=JUNE, min_amount=50_000)
    api.amend(subscription, {"id": only_product(api), "refresh_prices": True})
    assert billed(stack, subscription) == [50_000]


# 6. The order of arrival


@pytest.mark.parametrize("route", ["/v1/events", "/v1/events/prices", "/v1/events/batch"])
def test_a_seats_older_version_takes_its_place_in_the_past(stack, api, route):
    api.customer()
    product = seat_product(api, tiers((None, 3000)))
    subscription = api.subscribe(product, starts_at=JUNE, calculation_method="pro_rata")
    api.send(seat("ann", "2025-06-21", off=True))
    assert billed(stack, subscription) == [0]
    late = seat("ann", JUNE, secret="hers")
    for _ in range(2):
        api.post(route, [late] if route.endswith("batch") else late)
    assert (api.send(late), billed(stack, subscription), audit(stack)) == (["stale"], [2000], [])
    api.erase("ann")
    assert billed(stack, subscription) == [-2000]
    assert "hers" not in str([list(stack.store.pages(each)) for each in Table])


def test_a_late_version_is_erased_with_its_customer_when_the_seat_has_moved_on(stack, api):
    seat_product(api, UNIT)
    api.send(seat("ann", "2025-06-10", "globex"), seat("ann", JUNE, secret="hers"))
    assert "hers" in str(list(stack.store.pages(Table.CONTROL)))
    api.send(seat("bob", JUNE))
    api.erase_matching("customer_id", customer_id="acme")
    assert "hers" not in str([list(stack.store.pages(each)) for each in Table])


def test_a_stale_event_that_is_no_seat_writes_nothing(stack, api):
    api.aggregator()
    api.send(event("a", "2025-06-10", v=1))
    stack.automatic = False
    assert (api.send(event("a", JUNE, v=2)), stack.take_records()) == (["stale"], [])


# 7. What is whole is whole


def test_three_calls_of_40_seconds_are_two_minutes(stack, api):
    api.customer()
    api.listen()
    marks = [{"threshold_value": 2, "comparison_operator": each, "name": each} for each in ("gt", "gte")]
    minutes = api.aggregator(property=None, expression="seconds / 60", thresholds=marks)
    rounded_up = api.aggregator(property=None, expression="ceil(seconds / 60 * 3)")
    started = tiers((None, 100), type="packaged", on_bucket_incomplete="pay_in_full")
    subscription = api.subscribe(api.product(minutes, started), starts_at=JUNE)
    credits = credit_product(api, minutes)
    api.post("/v1/customers/acme/credits", {"product_id": credits, "current_balance": 2, "starts_at": JUNE})
    replies = [api.post("/v1/events/spend", event(n, "2025-06-10", seconds=40)) for n in range(3)]
    assert (api.total(minutes), api.total(rounded_up), replies[2]["balances"][0]["current_balance"]) == (
        2,
        6,
        0,
    )
    assert [each["threshold"]["name"] for each in stack.sender.data()] == ["gte"]
    assert billed(stack, subscription) == [200]


# 8. A statement can be checked by itself


def test_a_line_shows_the_bound_that_acted(stack, api):
    api.customer()
    product = api.product(api.aggregator(), UNIT, unit_name="calls")
    subscription = api.subscribe(product, starts_at=JUNE, min_amount=5000)
    api.send(event("a", JUNE, v=10))
    (line,) = closed(stack, subscription)[0]["lines"]
    assert (line["type"], line["unit_name"], line["tiers"][0]["price"]["amount"]) == ("usage", "calls", 1)
    assert line["bounds"] == [{"type": "min_amount", "value": 5000, "weight": "1"}]


def test_a_line_counts_the_events_that_have_no_value_or_no_price(stack, api):
    groups = [group(each, where("model", "equals", each), UNIT) for each in ("small", "large")]
    subscription = api.sell(*groups, starts_at=JUNE)
    api.send(event("a", JUNE, v=9_000_000, model="new"), event("b", JUNE, v="many", model="large"))
    assert [each["unpriced_count"] for each in closed(stack, subscription)[0]["lines"]] == [1, 1]


# Refunds, and minimums


@pytest.mark.parametrize(
    ("terms", "values", "expected"),
    [
        ({"per_unit_cap": 500}, [*[50_000] * 10, 1_000_000, -1_000_000], 5000),
        ({"per_unit_fee": 30}, [*[100] * 100, -10_000], 3030),
        ({"per_unit_fee": 30}, [*[100] * 100, -10_001], 3030),
    ],
)
def test_a_refund_gives_back_at_most_what_its_payment_cost(stack, api, terms, values, expected):
    prices = [{"type": "bps", "percentage": 1, **terms}]
    subscription = api.sell(prices, starts_at=JUNE)
    api.batch([event(n, JUNE, v=each) for n, each in enumerate(values)])
    assert billed(stack, subscription) == [expected]
    assert (
        api.post("/v1/prices/preview", {"prices": prices, "events": values}, 200)["points"][0]["amount"]
        == expected
    )


@pytest.mark.parametrize(
    "terms",
    [{"min_amount": 5000}, {"min_committed_count": 5000}, {"prices": tiers((None, 0), flat_amount=8000)}],
    ids=str,
)
def test_time_that_a_statement_has_billed_bears_no_second_minimum(stack, api, terms):
    first = api.sell(UNIT, starts_at=JUNE, **terms)
    api.send(event("a", JUNE, v=8000))
    assert billed(stack, first) == [8000]
    api.delete(f"/v2/subscriptions/{first}")
    assert billed(stack, api.subscribe(only_product(api), starts_at=JUNE, **terms)) == [0]


# Several credit products, and several changes


@pytest.fixture
def shop(local):
    """Today is 10 June. It gives the terms of an allowance of a new credit product."""
    api = local.api
    local.clock.move_to("2025-06-10")
    api.customer()
    aggregators = {name: api.aggregator(entity=name) for name in ("call", "visit")}
    return lambda count, amount, on="call": allowance(credit_product(api, aggregators[on]), count, amount)


def test_adding_the_product_of_a_pending_upgrade_early_keeps_the_old_credits(local, shop):
    api, old, new = local.api, shop(300, 3000), shop(600, 6000)
    subscription = subscribe(api, old)
    api.amend(subscription, new, apply_at="2025-06-16")
    api.amend(subscription, old, new)
    assert balance(api, old["id"])["current_balance"] == 300
    assert billed(local, subscription, "2025-08-01") == [3000 + 4200, 6000]


def test_a_smaller_product_waits_only_for_the_one_whose_usage_it_takes(local, shop):
    yearly = {**shop(1000, 12_000, "visit"), "payment_interval": {"period": "years"}}
    subscription = subscribe(local.api, shop(300, 3000), yearly)
    shown = local.api.amend(subscription, shop(100, 1000))
    assert [each["apply_at"][:10] for each in shown["later_changes"]] == ["2026-06-01"]
    assert billed(local, subscription, "2025-08-01") == [3000, 1000]


def test_a_pending_addition_survives_an_upgrade_of_another_credit_product(local, shop):
    api, held = local.api, shop(100, 1000)
    subscription = subscribe(api, held)
    api.amend(subscription, allowance(held["id"], 200, 1500), shop(50, 500), apply_at="next_period")
    api.amend(subscription, allowance(held["id"], 300, 2000))
    assert billed(local, subscription, "2025-08-01") == [2000, 2500]


@pytest.mark.parametrize("order", [1, -1])
def test_the_order_of_a_list_changes_no_bill(local, shop, order):
    subscription = subscribe(local.api, shop(100, 1000), shop(1000, 3000))
    local.api.amend(subscription, *[shop(200, 2000), shop(2000, 7000)][::order])
    assert billed(local, subscription) == [1200 + 6300]


def test_swapping_back_and_forth_gives_no_second_allowance(local, shop):
    api, first, second = local.api, shop(300, 3000), shop(300, 3000)
    subscription = subscribe(api, first)
    api.amend(subscription, second, apply_at="2025-06-10")
    local.clock.move_to("2025-06-12")
    assert api.amend(subscription, first)["pending_change"]["apply_at"] == "2025-07-01T00:00:00Z"
    assert [balance(api, each["id"])["current_balance"] for each in (first, second)] == [0, 210]


def test_a_swap_of_a_fee_overrules_its_pending_swap(local, shop):
    api = local.api
    basic, pro, top = (api.product(None, fee(each), type="flat_fee") for each in (1000, 5000, 9000))
    subscription = subscribe(api, {"id": basic})
    api.amend(subscription, pro, apply_at="next_period")
    api.amend(subscription, top)
    assert billed(local, subscription, "2025-08-01")[1] == 9000


@pytest.mark.parametrize("order", [1, -1])
def test_a_seats_version_can_be_sent_again_after_its_customer_was_erased(stack, api, order):
    api.customer()
    subscription = api.subscribe(
        seat_product(api, tiers((None, 3000))), starts_at=JUNE, calculation_method="pro_rata"
    )
    api.send(
        seat("bob", "2025-05-01", off=True),
        *[seat("ann", JUNE), seat("ann", "2025-06-21", "globex")][::order],
    )
    api.erase_matching("customer_id", customer_id="acme")
    assert billed(stack, subscription) == [0]
    api.send(seat("ann", JUNE))
    assert billed(stack, subscription) == [2000]


def test_charges_with_too_many_tiers_go_without_their_parts(local, monkeypatch):
    api = local.api
    subscription = api.sell(tiers((1, 1), (None, 2)), starts_at=JUNE)
    api.amend(subscription, {"id": only_product(api), "min_amount": 1}, apply_at="2025-06-11")
    api.send(event("a", JUNE, v=5))
    shown = []
    for most in (13, 4, 3):
        monkeypatch.setattr(charges, "_MOST_TIERS", most)
        line = api.charges(subscription, JUNE)["lines"][0]
        shown.append((line["amount_excluding_tax"], len(line["tiers"]), len(line["parts"])))
    assert shown == [(9, 2, 3), (9, 2, 0), (9, 0, 0)]
