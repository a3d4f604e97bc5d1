from contextlib import suppress
from itertools import count, permutations

import pytest

from meterline.base.storage import Table
from meterline.metering.series import totals
from tests.support.audits import audit
from tests.support.client import amounts, event, group, tiers, where
from tests.support.inprocess import Crash

TWO_FREE = tiers((2, 0), (None, 200))
UNIT = tiers((None, 100))


@pytest.mark.parametrize("order", ["".join(each) for each in permutations("abc")])
def test_the_third_event_pays_whatever_the_order(local, order):
    local.api.sell(TWO_FREE, operation="count")
    assert [amounts(local.api.price(event(name))) for name in order] == [[0], [0], [200]]


def test_a_floor_acts_on_each_event_simulated_and_ingested(api):
    api.sell([{"type": "bps", "percentage": 1, "per_unit_floor": 3000}])
    for sent, expected in ((event("a", v=100_000), [3000]), (event("b", v=1_000_000), [10_000])):
        assert amounts(api.simulate(sent)) == amounts(api.price(sent)) == expected


def test_an_event_belongs_to_the_first_group_that_it_matches_or_is_free(api):
    first, second = where("cloud", "in", ["aws", "gcp"]), where("cloud", "equals", "aws")
    subscription = api.sell(
        group("Big", first, UNIT), group("AWS", second, tiers((None, 200))), operation="count"
    )
    (result,) = api.price(event("a", cloud="aws"))["result"]
    assert (result["price_group"]["name"], result["total_amount"]) == ("Big", 100)
    free = api.price(event("b", cloud="own"))
    assert (free["result"], bool(free["reason"])) == ([], True)
    assert api.charges(subscription)["total_amount"] == 100


def test_a_thousand_fractions_of_a_cent_add_up(local):
    subscription = local.api.sell(tiers((None, 0.4)), operation="count")
    assert sum(amounts(local.api.price(event(n)))[0] for n in range(1000)) == 400
    assert local.api.charges(subscription)["total_amount"] == 400


def test_a_simulation_stores_nothing_and_adds_tax_only_when_asked(stack, api):
    customer = api.customer(tax_rate_custom=20)
    product = api.product(api.aggregator(), UNIT)
    subscription = api.subscribe(product)
    stack.hook.calls.clear()
    stack.automatic = False
    sent = {"customer_id": "acme", "event_type": "call", "record": {"v": 3}}
    assert api.simulate(sent, include_tax="true")["result"] == [
        {
            "customer_id": customer,
            "subscription_id": subscription,
            "product_id": product,
            "price_group": None,
            "period_start": "2025-06-01T00:00:00Z",
            "period_end": "2025-07-01T00:00:00Z",
            "amount_excluding_tax": 300,
            "tax_amount": 60,
            "total_amount": 360,
            "currency": "EUR",
            "currency_decimals": 2,
        }
    ]
    assert api.simulate(sent)["result"][0]["total_amount"] == 300
    assert set(stack.hook.calls) <= {"get", "get_many", "query"}


def test_a_simulation_without_a_customer_uses_the_catalogue_from_zero(api):
    subscription = api.sell(TWO_FREE)
    other = api.product(api.aggregator("count"), UNIT)
    api.send(event("used", "2025-06-01", v=50))
    sent = {"event_type": "call", "record": {"v": 3}}
    assert amounts(api.simulate(sent)) == [200, 100]
    assert amounts(api.simulate(sent, product_id=other)) == [100]
    assert amounts(api.simulate(sent, subscription_id=subscription)) == [600]
    assert api.simulate({**sent, "event_type": "other"})["reason"]
    api.post("/v1/events/simulate-prices", {**sent, "customer_id": "nobody"}, 404)


def test_a_replacement_is_net_of_the_old_version_in_each_period(api):
    api.sell(UNIT)
    assert amounts(api.price(event("a", v=5))) == [500]
    assert amounts(api.price(event("a", v=2))) == [-300]
    assert amounts(api.price(event("a", "2025-02-01", v=3))) == [-200, 300]


def test_a_repeat_returns_the_first_result_even_after_a_replacement(api):
    api.sell(TWO_FREE)
    first = api.price(event("a", v=3))
    api.price(event("b", v=9))
    assert api.price(event("a", v=3)) == first
    second = api.price(event("a", "2025-01-20", v=4))
    assert api.price(event("a", v=3)) == first
    assert "later timestamp" in api.price(event("a", v=8))["reason"]
    assert [each["id"] for each in api.get("/v1/events/prices", record_id="a")] == [first["id"], second["id"]]
    (found,) = api.get("/v1/events/prices", calculation_id=first["id"], record_id="a")
    (result,) = found["result"]
    assert (result["record"], result["ingested"], result["total_amount"]) == ({"id": "a", "v": 3}, True, 200)
    assert api.get("/v1/events/prices", calculation_id=first["id"], record_id="b") == []
    api.get("/v1/events/prices", 400)


def test_a_price_is_net_of_a_version_that_is_still_in_the_stream(stack, api):
    subscription = api.sell(UNIT)
    stack.automatic = False
    api.send(event("a", v=5))
    later = event("a", "2025-01-20", v=7)
    assert amounts(api.simulate(later)) == amounts(api.price(later)) == [200]
    stack.drain()
    assert api.charges(subscription)["total_amount"] == 700


def test_a_price_waits_when_only_the_stream_knows_where_the_old_version_stands(stack, api):
    api.sell(UNIT)
    stack.automatic = False
    api.send(event("a", v=1), event("a", "2025-01-16", v=2))
    api.post("/v1/events/prices", event("a", "2025-01-17", v=7), 503)
    stack.drain()
    assert amounts(api.price(event("a", "2025-01-17", v=7))) == [500]


def test_an_event_that_was_counted_without_a_price_adds_nothing_more(api):
    api.sell(UNIT)
    api.send(event("a", v=5))
    assert amounts(api.simulate(event("a", v=5))) == amounts(api.price(event("a", v=5))) == [0]


def test_an_unknown_customers_event_is_kept(api):
    total = api.aggregator()
    assert "No customer" in api.price(event("a", v=5))["reason"]
    assert api.total(total) == 5


def test_a_seat_is_priced_whatever_its_timestamp(api):
    api.customer()
    seats = api.aggregator("count", type="licensed", where=where("gone", "isNull"))
    api.subscribe(api.product(seats, tiers((1, 0), (None, 900)), type="seat"))
    sent = [event("a", "2020-01-01"), event("b", "2020-01-01"), event("a", "2025-03-01", gone=True)]
    assert [amounts(api.price(each)) for each in sent] == [[0], [900], [-900]]


def test_a_delete_erases_the_record_from_its_calculations(stack, api):
    api.sell(UNIT)
    api.price(event("a", v=1, secret="hunter2"))
    api.batch([event("a", "2025-01-16", v=1)])
    api.erase("a")
    assert "hunter2" not in str([list(stack.store.pages(table)) for table in Table])
    assert amounts(api.get("/v1/events/prices", record_id="a")[0]) == [100]


def test_a_crash_at_any_point_leaves_one_calculation(local):
    api = local.api
    subscription = api.sell(UNIT)
    for calls in count():
        local.hook.crash_after(calls)
        finished = False
        with suppress(Crash):
            finished = bool(api.price(event(calls, v=1)))
        local.hook.before = None
        assert amounts(api.price(event(calls, v=1))) == [100]
        assert len(api.get("/v1/events/prices", record_id=calls)) == 1
        if finished:
            break
    assert calls > 10
    assert api.charges(subscription)["total_amount"] == 100 * (calls + 1)
    assert audit(local) == []


def test_pricing_builds_the_meter_that_it_needs(local, monkeypatch):
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 5)
    local.api.batch([event(n, "2025-01-02", v=1) for n in range(10)])
    local.automatic = False
    local.api.sell(tiers((10, 0), (None, 7)))
    assert amounts(local.api.price(event("a", v=1))) == [7]


@pytest.mark.parametrize("at", ["2025-01-15T12:00:30Z", "2025-01-20"])
@pytest.mark.parametrize("delivered", [0, 1, 2])
def test_a_price_is_without_a_version_whose_delete_is_still_in_the_stream(local, at, delivered):
    api = local.api
    api.listen()
    api.customer()
    total = api.aggregator(thresholds=[{"threshold_value": 150}])
    api.subscribe(api.product(total, tiers((100, 1), (None, 10))))
    local.automatic = delivered > 0
    api.send(event("a", v=100))
    local.automatic = delivered > 1
    api.erase("a")
    local.automatic = False
    assert amounts(api.simulate(event("a", at, v=100))) == amounts(api.price(event("a", at, v=100))) == [100]
    local.drain()
    assert (api.total(total), local.sender.data()) == (100, [])


def test_a_simulation_waits_rather_than_count_one_record_twice(local):
    api = local.api
    api.sell(tiers((100, 1), (None, 10)))
    api.send(event("a", v=90))
    local.automatic = False
    api.send(event("a", "2025-01-16", v=80), event("a", "2025-01-17", v=70))
    api.post("/v1/events/simulate-prices", event("a", "2025-01-18", v=71), 503)
    local.drain()
    assert amounts(api.simulate(event("a", "2025-01-18", v=71))) == [1]
