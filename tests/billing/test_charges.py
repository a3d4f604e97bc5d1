import pytest

from meterline.base.clock import DAY
from meterline.base.values.instants import iso, parse
from tests.support.client import event, group, tiers, where

UNIT = tiers((None, 100))
EU = where("r", "equals", "eu")


def amount(api, subscription, at="2025-01-15"):
    return api.charges(subscription, at)["amount_excluding_tax"]


def test_charges_show_each_product_and_tier_with_tax(api):
    api.customer(tax_rate_custom=5.5)
    seats = api.product(api.aggregator("count", entity="user", type="licensed"), UNIT, type="seat")
    base = api.product(None, [{"type": "fee", "amount": 900}], type="flat_fee")
    calls = api.product(api.aggregator(), tiers((2, 0), (None, 0.5)))
    products = [{"id": each} for each in (calls, seats, base)]
    subscription = api.post(
        "/v2/subscriptions", {"customer_id": "acme", "starts_at": "2025-01-01", "products": products}
    )
    api.send(event("a", v=5), event("next", "2025-02-01", v=9), event("u", "2020-01-01", event_type="user"))
    charges = api.charges(subscription["id"])
    assert [
        (line["quantity"], line["amount_excluding_tax"], line["amount_exact"]) for line in charges["lines"]
    ] == [
        (5, 2, "1.5"),
        (1, 100, "100"),
        (1, 900, "900"),
    ]
    assert [tier["quantity"] for tier in charges["lines"][0]["tiers"]] == [2, 3]
    assert (charges["amount_excluding_tax"], charges["tax_amount"], charges["total_amount"]) == (
        1002,
        55,
        1057,
    )


@pytest.mark.parametrize(
    ("starts_at", "zone", "at", "start", "end"),
    [
        ("2025-01-31", "UTC", "2025-02-15", "2025-01-31T00:00:00Z", "2025-02-28T00:00:00Z"),
        ("2025-01-31", "UTC", "2025-02-28", "2025-02-28T00:00:00Z", "2025-03-31T00:00:00Z"),
        ("2024-02-29", "UTC", "2025-03-01", "2025-02-28T00:00:00Z", "2025-03-29T00:00:00Z"),
        ("1990-01-01", "UTC", "2025-01-31T23:59:59Z", "2025-01-01T00:00:00Z", "2025-02-01T00:00:00Z"),
        (
            "2025-01-10T08:30:30.5Z",
            "UTC",
            "2025-02-10T08:30:30Z",
            "2025-01-10T08:30:30.500Z",
            "2025-02-10T08:30:30.500Z",
        ),
        (
            "2025-03-01T00:00+01:00",
            "Europe/Paris",
            "2025-03-15",
            "2025-02-28T23:00:00Z",
            "2025-03-31T22:00:00Z",
        ),
        (
            "2025-01-30T02:30+01:00",
            "Europe/Paris",
            "2025-04-01",
            "2025-03-30T01:30:00Z",
            "2025-04-30T00:30:00Z",
        ),
        (
            "2024-09-27T02:30+02:00",
            "Europe/Paris",
            "2024-11-01",
            "2024-10-27T00:30:00Z",
            "2024-11-27T01:30:00Z",
        ),
    ],
)
def test_a_period_holds_its_start_and_not_its_end(local, starts_at, zone, at, start, end):
    api = local.api
    api.customer(timezone=zone)
    subscription = api.subscribe(api.product(api.aggregator(), UNIT), starts_at=starts_at)
    edges = [parse(start) - 1, parse(start), parse(end) - 1, parse(end)]
    api.batch([event(n, iso(edge), v=10**n) for n, edge in enumerate(edges)])
    (line,) = api.charges(subscription, at)["lines"]
    assert (line["period_start"], line["period_end"], line["quantity"]) == (start, end, 110)


def test_a_yearly_period_begun_on_29_february_returns_to_it(local):
    yearly = {"prices": UNIT, "billing_interval": {"period": "years"}}
    subscription = local.api.sell(yearly, starts_at="2024-02-29")
    (line,) = local.api.charges(subscription, "2027-06-01")["lines"]
    assert (line["period_start"], line["period_end"]) == ("2027-02-28T00:00:00Z", "2028-02-29T00:00:00Z")


def test_a_cancellation_cuts_the_last_period_short(api):
    subscription = api.sell(UNIT)
    api.send(event("a", "2025-02-09", v=1), event("b", "2025-02-10", v=2))
    cancel = f"/v1/subscriptions/{subscription}/cancel"
    assert api.post(cancel, {"cancel_at": "2025-02-10"}, 200)["status"] == "cancelled"
    (line,) = api.charges(subscription, "2025-02-05")["lines"]
    assert (line["period_end"], line["quantity"]) == ("2025-02-10T00:00:00Z", 1)
    assert (
        api.charges(subscription, "2025-02-10")["lines"]
        == api.charges(subscription, "2024-12-31")["lines"]
        == []
    )
    assert "no subscription" in api.simulate(event("c", "2025-02-11", v=1))["reason"]
    api.post(cancel, status=409)


def test_a_cancellation_can_wait_for_the_end_of_the_period(api):
    cancel = f"/v1/subscriptions/{api.sell(UNIT)}/cancel"
    reply = api.post(cancel, {"cancellation_strategy": "end_of_period"}, 200)
    assert (reply["status"], reply["cancel_at"]) == ("active", "2025-07-01T00:00:00Z")


@pytest.mark.parametrize(("currency", "decimals"), [("JPY", 0), ("USD", 2), ("KWD", 3)])
def test_amounts_are_whole_minor_units_in_any_currency(local, currency, decimals):
    api = local.api
    api.customer(currency=currency)
    offers = [
        {"currency": each, "prices": tiers((None, 12.5 if each == currency else 1))}
        for each in ("EUR", currency)
    ]
    subscription = api.subscribe(api.product(api.aggregator(), *offers))
    api.send(event("a", v=101))
    charges = api.charges(subscription)
    assert (charges["currency"], charges["currency_decimals"], charges["total_amount"]) == (
        currency,
        decimals,
        1263,
    )


def test_a_subscription_keeps_its_prices_and_groups_when_the_catalogue_changes(api):
    subscription = api.sell(group("EU", EU, tiers((None, 7))), UNIT)
    product = api.get("/v1/products")["data"][0]["id"]
    api.put(
        f"/v1/products/{product}", {"price_configurations": [{"currency": "EUR", "prices": tiers((None, 1))}]}
    )
    api.send(event("a", v=1, r="eu"), event("b", v=1))
    assert amount(api, subscription) == 107


def test_new_terms_leave_periods_that_have_ended_alone(stack, api):
    subscription = api.sell(UNIT)
    path = f"/v2/subscriptions/{subscription}"
    api.send(event("old", v=1), event("now", "2025-06-02", v=1), event("later", "2025-07-02", v=1))
    shown = api.get(path)
    assert api.put(path, {**shown, "customer_id": "acme"})["products"] == shown["products"]
    (item,) = shown["products"]
    api.put(path, {"products": [{"id": item["id"], "prices": tiers((None, 5))}]})
    stack.clock.sleep(20 * DAY)
    api.put(path, {"products": [{"id": item["id"], "prices": tiers((None, 6))}]})
    assert [amount(api, subscription, at) for at in ("2025-01-15", "2025-06-02", "2025-07-02")] == [100, 5, 6]
    api.put(path, {"starts_at": "2025-01-02"}, 400)
    api.put(path, {"products": [{**item, "payment_interval": {"period": "weeks"}}]}, 400)


@pytest.mark.parametrize(
    ("bounds", "lines"),
    [
        ({"min_amount": 1000}, [20, 100, 880]),
        ({"max_amount": 50}, [20, 100, -70]),
        ({"min_committed_count": 5}, [20, 300]),
    ],
)
def test_bounds_hold_for_a_product_across_its_price_groups(local, bounds, lines):
    subscription = local.api.sell(group("EU", EU, tiers((None, 10))), UNIT, **bounds)
    local.api.send(event("a", v=2, r="eu"), event("b", v=1))
    assert [line["amount_excluding_tax"] for line in local.api.charges(subscription)["lines"]] == lines


def test_a_negative_total_is_priced_as_zero_unless_allowed(local):
    subscription = local.api.sell(UNIT)
    local.api.send(event("a", v=-2))
    assert amount(local.api, subscription) == 0
    local.api.put(
        f"/v1/aggregators/{local.api.get('/v1/aggregators')['data'][0]['id']}",
        {"allow_negative_values": True},
    )
    assert amount(local.api, subscription) == -200


@pytest.mark.parametrize("split", ["price groups", "products"])
def test_an_event_that_changes_its_price_during_a_read_is_charged_once(local, split):
    api, us = local.api, where("r", "equals", "us")
    api.customer()
    if split == "products":
        products = [api.product(api.aggregator(where=each), UNIT) for each in (EU, us)]
    else:
        products = [api.product(api.aggregator(), group("EU", EU, UNIT), group("US", us, UNIT))]
    fields = {"customer_id": "acme", "starts_at": "2025-01-01", "products": [{"id": id} for id in products]}
    subscription = api.post("/v2/subscriptions", fields)["id"]
    api.send(event("a", v=1, r="eu"), event("outside", "2025-03-01", v=1))
    local.automatic = False
    for calls in range(20):
        api.send(event("a", v=1, r="eu" if calls % 2 else "us"))
        local.hook.after_calls(calls, lambda: local.drain("rollup"))
        assert amount(api, subscription) == 100
        local.hook.before = None
        local.drain()
