"""For one product, each unit is billed once, whatever is edited. The clock stands on 15 June 2025."""

import pytest

from tests.support.client import amounts, event, group, tiers, where

UNIT = tiers((None, 1))
YEARLY = {"prices": UNIT, "billing_interval": {"period": "years"}}


@pytest.fixture
def stack(local):
    return local


def fee(amount):
    return [{"type": "fee", "amount": amount}]


def lines(api, subscription, at="2025-06-15"):
    return [
        (line["period_start"][5:10], line["period_end"][5:10], line["amount_excluding_tax"])
        for line in api.charges(subscription, at)["lines"]
    ]


def billed(stack, *subscriptions):
    """On all statements, once every period has ended."""
    stack.clock.move_to("2026-02-01")
    return [sum(each["amount_excluding_tax"] for each in stack.api.close(one)) for one in subscriptions]


def only_product(api):
    return api.get("/v1/products")["data"][0]["id"]


def reprice(api, *configurations):
    whole = [
        {"currency": "EUR", **(each if isinstance(each, dict) else {"prices": each})}
        for each in configurations
    ]
    api.put(f"/v1/products/{only_product(api)}", {"price_configurations": whole})


def test_a_product_that_stays_keeps_its_copied_rates(api):
    subscription = api.sell(UNIT)
    api.send(event("a", "2025-06-02", v=1000))
    reprice(api, tiers((None, 5)))
    shown = api.get(f"/v2/subscriptions/{subscription}")
    shown["products"][0]["max_amount"] = 9000
    api.put(f"/v2/subscriptions/{subscription}", shown)
    assert lines(api, subscription) == [("06-01", "07-01", 1000)]


def test_refreshing_prices_takes_up_a_new_price_group(api):
    eu, us = (group(each, where("r", "equals", each), tiers((None, 7))) for each in ("eu", "us"))
    subscription = api.sell(eu)
    api.send(event("a", "2025-06-02", v=1, r="us"))
    reprice(api, eu, us)
    assert api.charges(subscription, "2025-06-02")["total_amount"] == 0
    (shown,) = api.get(f"/v2/subscriptions/{subscription}")["products"]
    api.amend(subscription, {**shown, "refresh_prices": True})
    assert api.charges(subscription, "2025-06-02")["total_amount"] == 7


def test_a_yearly_product_that_gives_way_to_a_monthly_one_bills_up_to_the_change(stack, api):
    subscription = api.sell(YEARLY)
    api.send(event("a", "2025-02-01", v=1000), event("b", "2025-06-10", v=20), event("c", "2025-06-20", v=3))
    monthly = api.product(api.get("/v1/aggregators")["data"][0]["id"], UNIT)
    api.amend(subscription, monthly)
    assert lines(api, subscription) == [("01-01", "06-15", 1020), ("06-15", "07-01", 3)]
    assert billed(stack, subscription) == [1023]


def test_a_product_on_the_same_aggregator_and_interval_takes_the_whole_period(api):
    subscription = api.sell(UNIT)
    api.send(event("a", "2025-06-02", v=10))
    api.amend(subscription, api.product(api.get("/v1/aggregators")["data"][0]["id"], tiers((None, 2))))
    assert lines(api, subscription) == [("06-01", "07-01", 20)]


def test_a_product_that_is_removed_and_comes_back_bills_each_unit_once(stack, api):
    subscription, product = api.sell(tiers((5, 0), (None, 1))), only_product(api)
    other = api.product(None, fee(0), type="flat_fee")
    api.send(event("a", "2025-06-02", v=10), event("b", "2025-06-16", v=100))
    api.amend(subscription, other)
    assert lines(api, subscription)[0] == ("06-01", "06-15", 5)
    stack.clock.move_to("2025-06-20")
    api.amend(subscription, product, other)
    assert billed(stack, subscription) == [105]


def test_every_product_that_a_subscription_has_held_is_released_with_it(api):
    subscription, first = api.sell(UNIT, starts_at="2025-06-01"), only_product(api)
    api.amend(subscription, api.product(api.get("/v1/aggregators")["data"][0]["id"], UNIT))
    api.delete(f"/v2/subscriptions/{subscription}")
    api.delete(f"/v1/products/{first}")


def test_the_pieces_of_a_period_share_its_tiers_and_its_minimum(api):
    subscription = api.sell(tiers((5, 0), (None, 10)), min_amount=90)
    api.send(event("a", "2025-06-02", v=6), event("b", "2025-06-11", v=15))
    api.amend(subscription, {"id": only_product(api), "min_amount": 60}, apply_at="2025-06-11")
    assert lines(api, subscription) == [("06-01", "06-11", 30), ("06-11", "07-01", 40 + 160 - 60)]
    assert amounts(api.simulate(event("c", "2025-06-12", v=1))) == [10]


@pytest.mark.parametrize(
    ("old", "new", "at", "expected"),
    [(1000, 2000, "06-16", [500, 1000]), (5000, 10_000, "06-11", [1667, 6667])],
)
def test_a_fee_that_changes_is_weighted_by_time_and_each_piece_is_rounded(stack, api, old, new, at, expected):
    stack.clock.move_to("2025-06-20")
    api.customer()
    product = api.product(None, fee(old), type="flat_fee")
    subscription = api.subscribe(product)
    api.amend(subscription, {"id": product, "prices": fee(new)}, apply_at=f"2025-{at}")
    assert [amount for *_, amount in lines(api, subscription)] == expected


def test_a_pending_change_shows_survives_its_echo_and_can_be_replaced_or_dropped(stack, api):
    subscription, product = api.sell(UNIT), only_product(api)
    api.send(event("now", "2025-06-02", v=1), event("next", "2025-07-02", v=1))

    def months():
        return [api.charges(subscription, at)["total_amount"] for at in ("2025-06-02", "2025-07-02")]

    shown = api.amend(subscription, {"id": product, "prices": tiers((None, 2))}, apply_at="next_period")
    assert (shown["pending_change"]["apply_at"], shown["products"][0]["prices"]) == (
        "2025-07-01T00:00:00Z",
        None,
    )
    assert api.put(f"/v2/subscriptions/{subscription}", shown)["pending_change"] == shown["pending_change"]
    api.amend(subscription, {"id": product, "min_amount": 9})
    assert months() == [9, 2]
    api.amend(subscription, {"id": product, "prices": tiers((None, 3))}, apply_at="next_period")
    assert months() == [9, 3]
    assert api.amend(subscription, pending_change=None)["pending_change"] is None
    assert months() == [9, 9]
    api.amend(subscription, {"id": product, "prices": tiers((None, 4))}, apply_at="next_period")
    stack.clock.move_to("2025-07-01")
    shown = api.get(f"/v2/subscriptions/{subscription}")
    assert (shown["pending_change"], shown["products"][0]["prices"][0]["amount"]) == (None, 4)


@pytest.mark.parametrize(
    ("fields", "path"),
    [
        ({"apply_at": "2025-03-31"}, "apply_at"),
        ({"apply_at": "2024-12-31"}, "apply_at"),
        ({"apply_at": "soon"}, "apply_at"),
        ({"status": "cancelled"}, "status"),
        ({"timezone": "Asia/Tokyo"}, "timezone"),
        ({"billing_cycle_alignment": "calendar_period"}, "billing_cycle_alignment"),
        ({"pending_change": {"apply_at": "2025-07-01"}}, "pending_change"),
        ({"cancel_at": "2024-01-01"}, "cancel_at"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(api, fields, path):
    subscription = api.sell(UNIT)
    api.close(subscription, until="2025-04-01")
    refusal = api.put(
        f"/v2/subscriptions/{subscription}", {"products": [{"id": only_product(api)}], **fields}, 400
    )
    assert refusal["errors"][0]["path"] == path


def test_edited_rates_and_a_method_for_what_is_no_seat_are_refused(api):
    subscription = api.sell(UNIT)
    (shown,) = api.get(f"/v2/subscriptions/{subscription}")["products"]
    assert (
        "seats" in api.amend(subscription, {**shown, "calculation_method": "pro_rata"}, status=400)["message"]
    )
    shown["rates"][0]["prices"][0]["amount"] = 2
    assert "rates" in api.amend(subscription, shown, status=400)["message"]


@pytest.mark.parametrize("fields", [{"status": "draft"}, {"currency_decimals": 0}])
def test_a_price_that_would_not_mean_what_it_says_is_refused(api, fields):
    price = {"product_id": api.product(api.aggregator()), "currency": "EUR", "prices": UNIT, **fields}
    assert next(iter(fields)) in api.post("/v1/price-configurations", price, 400)["message"]


def test_the_older_of_two_subscriptions_bills_what_they_share(stack, api):
    first = api.sell(tiers((None, 10)))
    api.send(event("a", "2025-01-10", v=5), event("b", "2025-01-15", v=7))
    api.cancel(first, cancel_at="2025-01-15")
    second = api.subscribe(only_product(api))
    (line,) = api.charges(second, "2025-01-10")["lines"]
    assert line["billed_elsewhere"] == [
        {
            "subscription_id": first,
            "period_start": "2025-01-01T00:00:00Z",
            "period_end": "2025-01-15T00:00:00Z",
        }
    ]
    assert [each["subscription_id"] for each in api.simulate(event("c", "2025-01-02", v=1))["result"]] == [
        first
    ]
    assert billed(stack, first, second) == [50, 70]


def test_usage_that_a_deleted_subscription_has_billed_is_not_billed_again(stack, api):
    first = api.sell(UNIT)
    api.send(event("a", "2025-01-10", v=5), event("b", "2025-02-10", v=7))
    api.close(first, until="2025-02-01")
    api.delete(f"/v2/subscriptions/{first}")
    assert billed(stack, api.subscribe(only_product(api))) == [7]


def test_usage_that_the_older_subscription_gives_up_is_adjusted_over_to_the_other(stack, api):
    first = api.sell(UNIT)
    second = api.subscribe(only_product(api))
    api.send(event("a", "2025-01-20", v=5))
    assert [api.close(each)[0]["total_amount"] for each in (first, second)] == [5, 0]
    api.cancel(first, cancel_at="2025-01-15")
    assert api.close(second) == []
    assert [api.close(each)[0]["total_amount"] for each in (first, second)] == [-5, 5]


def test_an_end_can_be_given_at_creation_moved_and_undone(api):
    api.customer()
    product = api.product(api.aggregator(), UNIT)
    fields = {
        "customer_id": "acme",
        "starts_at": "2025-06-01",
        "cancel_at": "2025-07-01",
        "products": [{"id": product}],
    }
    made = api.post("/v2/subscriptions", fields)
    subscription = made["id"]
    assert (made["current_period_started_at"], made["current_period_ends_at"]) == (
        "2025-06-01T00:00:00Z",
        made["cancel_at"],
    )
    assert lines(api, subscription, "2025-07-02") == []
    assert api.amend(subscription, name="Kept")["cancel_at"] == "2025-07-01T00:00:00Z"
    assert api.amend(subscription, cancel_at=None)["cancel_at"] is None
    assert lines(api, subscription, "2025-07-02") == [("07-01", "08-01", 0)]
    api.cancel(subscription, cancellation_strategy="end_of_period")
    assert api.post(f"/v1/subscriptions/{subscription}/reinstate", status=200)["cancel_at"] is None
    ended = api.amend(subscription, cancel_at="2025-06-10")
    api.put(f"/v2/subscriptions/{subscription}", ended)
    api.amend(subscription, cancel_at=None, status=409)
    api.post(f"/v1/subscriptions/{subscription}/reinstate", status=409)


def test_new_terms_for_an_ended_subscription_are_refused_unless_they_are_dated(api):
    subscription, dearer = api.sell(UNIT), {"id": only_product(api), "prices": tiers((None, 9))}
    api.send(event("a", "2025-06-02", v=5))
    api.cancel(subscription)
    assert "apply_at" in api.amend(subscription, dearer, status=409)["message"]
    api.amend(subscription, dearer, apply_at="2025-06-01")
    assert lines(api, subscription, "2025-06-02") == [("06-01", "06-15", 45)]


@pytest.mark.parametrize(("pro_rata", "expected"), [(False, [3000, 900, 300]), (True, [1000, 300, 100])])
def test_a_last_periods_fee_seats_and_minimum_are_weighted_when_asked(api, pro_rata, expected):
    api.customer()
    seats = api.product(
        api.aggregator("count", entity="user", type="licensed"), tiers((None, 900)), type="seat"
    )
    products = [{"id": api.product(None, fee(3000), type="flat_fee")}, {"id": seats}]
    products.append({"id": api.product(api.aggregator(), UNIT), "min_amount": 300})
    subscription = api.post(
        "/v2/subscriptions", {"customer_id": "acme", "starts_at": "2025-06-01", "products": products}
    )["id"]
    api.send(event("u", event_type="user"))
    api.cancel(subscription, cancel_at="2025-06-11", pro_rata=pro_rata)
    assert [amount for *_, amount in lines(api, subscription, "2025-06-05")] == expected


@pytest.mark.parametrize(
    ("period", "end", "amount"),
    [
        ("months", "09-01", 3548),
        ("quarters", "10-01", 2826),
        ("years", "01-01", 1973),
        ("weeks", "08-15", 3571),
    ],
)
def test_calendar_alignment_gives_a_short_weighted_first_period(api, period, end, amount):
    api.customer()
    product = api.product(
        None, {"prices": fee(5000), "billing_interval": {"period": period}}, type="flat_fee"
    )
    fields = {
        "starts_at": "2022-08-10",
        "billing_cycle_alignment": "calendar_period",
        "products": [{"id": product}],
    }
    subscription = api.post("/v2/subscriptions", {"customer_id": "acme", **fields})["id"]
    assert lines(api, subscription, "2022-08-10") == [("08-10", end, amount)]


def test_a_date_without_an_offset_is_the_customers(api):
    api.customer(timezone="America/New_York")
    subscription = api.subscribe(api.product(api.aggregator(), UNIT), starts_at="2025-03-01")
    (line,) = api.charges(subscription, "2025-04-01")["lines"]
    assert (line["period_start"], line["period_end"]) == ("2025-04-01T04:00:00Z", "2025-05-01T04:00:00Z")
    assert len(api.close(subscription, until="2025-04-01")) == 1
    assert api.cancel(subscription, cancel_at="2025-12-01")["cancel_at"] == "2025-12-01T05:00:00Z"


def test_an_exempt_customer_pays_no_tax_and_the_rate_has_two_names(api):
    api.customer(vat_rate_custom=20, custom_properties={"stripe_customer_id": "cus_1", "n": [1]})
    subscription = api.subscribe(api.product(None, fee(100), type="flat_fee"))

    def tax_after(**fields):
        api.put("/v1/customers/acme", {**api.get("/v1/customers/acme"), **fields})
        return api.charges(subscription)["tax_amount"]

    changes = [
        {},
        {"vat_rate_custom": 10},
        {"tax_rate_custom": 5},
        {"taxability": "exempt"},
        {"taxability": None},
    ]
    assert [tax_after(**each) for each in [*changes, {"tax_rate_custom": None}]] == [20, 10, 5, 0, 5, 0]
    assert api.get("/v1/customers/acme")["custom_properties"] == {"stripe_customer_id": "cus_1", "n": [1]}
    api.put("/v1/customers/acme", {"tax_rate_custom": 1, "vat_rate_custom": 2}, 400)
    api.put("/v1/customers/acme", {"price_book_id": "pb_1"}, 400)


def test_a_backtest_at_the_same_price_is_what_the_periods_were_charged(api):
    prices = tiers((10, 0), (None, 3))
    subscription = api.sell(prices, starts_at="2025-01-20")
    api.batch([event(day, f"2025-02-{day:02}", v=4) for day in range(1, 29)])
    charged = [api.charges(subscription, at)["total_amount"] for at in ("2025-02-01", "2025-03-01")]

    def backtest(start, end):
        request = {"product_id": only_product(api), "prices": prices, "start_date": start, "end_date": end}
        return api.post("/v1/prices/backtest", request, 200)["total"]["current_amount"]

    assert backtest("2025-01-20", "2025-03-20") == sum(charged)
    assert backtest("2025-01-01", "2025-02-10") + backtest("2025-02-10", "2025-04-01") == sum(charged)


def test_the_end_can_be_moved_to_before_a_change_of_interval(local):
    api = local.api
    subscription = api.sell(UNIT)
    (product,) = api.get("/v1/products")["data"]
    yearly = {"id": product["id"], "prices": UNIT, "payment_interval": {"period": "years", "count": 1}}
    api.amend(subscription, yearly, apply_at="2025-07-01")
    local.clock.move_to("2025-08-01")
    assert api.amend(subscription, cancel_at="2025-03-01")["status"] == "cancelled"
