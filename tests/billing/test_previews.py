"""Looking before saving, and behind a line. The clock stands on 15 June 2025."""

from decimal import Decimal

import pytest

from tests.support.client import event, group, tiers, where

MONTH, YEAR = ({"count": 1, "period": each} for each in ("months", "years"))
FEE = [{"type": "fee", "amount": 3000}]


@pytest.fixture
def sold(local):
    """10 calls at 3 and a fee of 3,000, with 10% tax."""
    api = local.api
    api.customer(tax_rate_custom=10)
    calls, fee = api.product(api.aggregator(), tiers((None, 3))), api.product(None, FEE, type="flat_fee")
    listed = {"customer_id": "acme", "starts_at": "2025-01-01", "products": [{"id": calls}, {"id": fee}]}
    api.send(event("a", "2025-06-02", v=4), event("b", "2025-06-12", v=6), event("may", "2025-05-02", v=100))
    return api.post("/v2/subscriptions", listed)["id"], calls, fee


def preview(api, subscription, status=200, **proposed):
    return api.post(f"/v2/subscriptions/{subscription}/preview", proposed, status)


@pytest.mark.parametrize(
    ("terms", "more", "amount"),
    [
        ({}, {"name": "Renamed"}, 3030),
        ({"prices": tiers((None, 5))}, {}, 3050),
        ({"prices": tiers((None, 5))}, {"apply_at": "2025-06-10"}, 3042),
        ({"prices": tiers((None, 5))}, {"apply_at": "next_period"}, 3030),
        ({"min_amount": 500}, {}, 3500),
        ({}, {"cancel_at": "2025-06-10"}, 3012),
    ],
)
def test_a_preview_stores_nothing_and_gives_what_saving_gives(local, sold, terms, more, amount):
    api, (subscription, calls, fee) = local.api, sold
    changes = {"products": [{"id": calls, **terms}, {"id": fee}], **more}
    shown = preview(local.client(scopes=["read"]), subscription, changes=changes)
    assert shown["before"] == api.charges(subscription, "2025-06-05")
    assert (shown["before"]["total_amount"], shown["after"]["amount_excluding_tax"]) == (3333, amount)
    assert shown["difference"] == shown["after"]["total_amount"] - 3333
    api.put(f"/v2/subscriptions/{subscription}", changes)
    assert shown["after"] == api.charges(subscription, "2025-06-05")


@pytest.mark.parametrize(
    ("how", "amount"),
    [
        ({}, 3030),
        ({"cancel_at": "2025-06-11", "pro_rata": True}, 1012),
        ({"cancellation_strategy": "end_of_period"}, 3030),
    ],
)
def test_a_cancellation_leaves_what_is_still_to_be_paid_of_the_period(local, sold, how, amount):
    assert preview(local.api, sold[0], cancellation=how)["after"]["amount_excluding_tax"] == amount


def test_a_backdated_change_shows_the_earlier_periods_that_it_alters(local, sold):
    def totals(**proposed):
        shown = preview(local.api, sold[0], **proposed)
        return [shown[each]["amount_excluding_tax"] for each in ("before", "after")]

    assert totals(cancellation={"cancel_at": "2025-05-02"}) == [3300 + 3030, 3000]
    products = [{"id": sold[1], "prices": tiers((None, 5))}, {"id": sold[2]}]
    assert totals(changes={"products": products, "apply_at": "2025-05-01"}) == [300 + 3030, 500 + 3050]


def test_tiers_that_differ_only_in_from_are_the_same_terms(local, sold):
    api, (subscription, calls, fee) = local.api, sold
    free = tiers((5, 0), (None, 3))
    api.amend(subscription, {"id": calls, "prices": [free[0], {**free[1], "from": 6}]}, fee)
    api.amend(subscription, {"id": calls, "prices": free}, fee, apply_at="2025-06-10")
    assert api.charges(subscription, "2025-06-05")["amount_excluding_tax"] == 3015


def test_a_preview_refuses_what_saving_would(local, sold):
    assert preview(local.api, sold[0], 400, changes={"currency": "USD"})["errors"][0]["path"] == "currency"
    preview(local.api, sold[0], 400)
    preview(local.api, sold[0], 400, changes={}, cancellation={})
    preview(local.api, "sub_none", 404, changes={})


def behind(api, subscription, line, **paging):
    which = {name: line[name] for name in ("product_id", "period_start")}
    which["price_group_id"] = line["price_group"] and line["price_group"]["id"]
    page = api.get(f"/v2/subscriptions/{subscription}/events", **which, **paging)
    return [each["payload"]["id"] for each in page["data"]], page["meta"]["total"]


def test_each_line_has_its_own_events_by_the_groups_that_were_sold(api):
    subscription = api.sell(group("EU", where("r", "equals", "eu"), tiers((None, 2))), tiers((None, 1)))
    api.send(event("eu", v=1, r="eu"), event("us", v=1, r="us"), event("february", "2025-02-01", v=1))
    (product,) = api.get("/v1/products")["data"]
    api.put(f"/v1/products/{product['id']}", {"price_configurations": []})
    lines = api.charges(subscription)["lines"]
    assert [behind(api, subscription, each) for each in lines] == [(["eu"], 1), (["us"], 1)]


def test_events_that_another_subscription_bills_are_not_behind_the_line(local):
    api = local.api
    api.customer()
    product = api.product(api.aggregator(), tiers((None, 1)))
    api.cancel(api.subscribe(product, starts_at="2025-01-10"), cancel_at="2025-01-20")
    second = api.subscribe(product)
    api.batch([event(str(day), f"2025-01-{day:02}", v=1) for day in (2, 3, 15, 21, 22)])
    (line,) = api.charges(second)["lines"]
    assert behind(api, second, line) == (["22", "21", "3", "2"], line["quantity"])
    assert behind(api, second, line, skip=1, take=2) == (["21", "3"], 4)


def test_an_aggregator_is_tried_on_records(local):
    def tried(**fields):
        records = [{"id": 1, "ms": 1500, "ok": True}, {"id": 2, "ms": "slow", "ok": True}, {"id": 3, "ms": 1}]
        aggregator = {"entity": "call", "where": where("ok", "equals", True), **fields}
        reply = local.api.post("/v1/aggregators/preview", {"aggregator": aggregator, "records": records}, 200)
        return [tuple(each.values()) for each in reply]

    passed_over = (False, None, None)
    assert tried(operation="sum", expression="ms / 1000") == [
        (True, Decimal("1.5"), None),
        (True, None, None),
        passed_over,
    ]
    assert tried(operation="count") == [(True, 1, None), (True, 1, None), passed_over]
    assert tried(operation="unique_count", property="ms") == [
        (True, None, ["1500"]),
        (True, None, ["slow"]),
        passed_over,
    ]
    assert local.api.get("/v1/aggregators")["data"] == []


@pytest.mark.parametrize("operation", ["sum", "count", "max", "min", "average", "latest", "unique_count"])
def test_a_running_total_is_a_read_up_to_the_end_of_each_tick(local, operation):
    api, aggregator = local.api, local.api.aggregator(operation)
    api.batch(
        [
            event(n, f"2025-01-0{day}T12:00Z", v=v)
            for n, (day, v) in enumerate([(1, 9), (2, -5), (3, 7), (5, 7)])
        ]
    )
    dates = {"start_date": "2025-01-02", "end_date": "2025-01-06"}
    series = api.usage(aggregator, path="/timeseries", group_by="day", running="true", **dates)
    reads = [
        api.total(aggregator, start_date="2025-01-02", end_date=f"2025-01-0{day}") for day in (3, 4, 5, 6)
    ]
    assert ([each["count"] for each in series["timeseries"]], series["total"]) == (reads, reads[-1])


def test_running_seats_are_the_level_at_the_end_of_each_tick(local):
    api, seats = local.api, local.api.aggregator(type="licensed")
    api.send(
        event("a", "2025-01-01", v=2), event("b", "2025-01-03T12:00Z", v=5), event("a", "2025-01-05", v=0)
    )
    query = {"group_by": "day", "running": "true", "start_date": "2025-01-02"}
    series = api.usage(seats, path="/timeseries", end_date="2025-01-06", **query)
    assert [each["count"] for each in series["timeseries"]] == [2, 7, 7, 5]
    assert api.usage(seats, path="/timeseries", end_date="2025-01-02", **query)["timeseries"] == []
    api.get(f"/v1/aggregators/{seats}/usage/timeseries", 400, running="true")


def test_currencies_give_their_minor_units(local):
    decimals = {each["currency"]: each["currency_decimals"] for each in local.api.get("/v1/currencies")}
    assert [decimals[each] for each in ("JPY", "EUR", "KWD")] == [0, 2, 3]


def test_a_preview_covers_all_the_months_that_replace_a_part_of_the_year(local):
    api = local.api
    api.customer()
    prices = (
        {"prices": [{"type": "fee", "amount": 120_000}], "billing_interval": YEAR},
        {"prices": [{"type": "fee", "amount": 10_000}]},
    )
    product = api.product(None, *prices, type="flat_fee")
    subscription = api.subscribe(product, payment_interval=YEAR)
    changes = {"products": [{"id": product, "payment_interval": MONTH}], "apply_at": "2025-03-01"}
    shown = api.post(f"/v2/subscriptions/{subscription}/preview", {"changes": changes}, 200)
    api.put(f"/v2/subscriptions/{subscription}", changes)
    billed = {
        line["period_start"]: line["amount_excluding_tax"]
        for month in range(1, 7)
        for line in api.charges(subscription, f"2025-0{month}-05")["lines"]
    }
    assert shown["after"]["total_amount"] == sum(billed.values())


def test_a_seat_line_that_another_subscription_bills_lists_no_seats(local):
    api = local.api
    api.customer()
    product = api.product(api.aggregator(type="licensed"), tiers((None, 100)), type="seat")
    _, second = api.subscribe(product), api.subscribe(product)
    api.send(event("a", "2025-02-01", v=3))
    (line,) = api.charges(second, "2025-06-05")["lines"]
    which = {name: line[name] for name in ("product_id", "period_start")}
    listed = api.get(f"/v2/subscriptions/{second}/events", **which)["data"]
    assert (line["quantity"], listed) == (0, [])
