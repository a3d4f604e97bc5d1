"""The stated limits hold in combination, and no price, threshold or message keeps an event from counting."""

import secrets

import pytest

from meterline.base.clock import SECOND
from meterline.base.storage import Key, Put, Table
from meterline.billing.rating import event_prices
from meterline.metering.rollup import backfill
from meterline.metering.series import totals
from tests.support.audits import audit
from tests.support.client import amounts, event, group, tiers, where

UNIT = tiers((None, 100))


def model_groups(models, first="m0"):
    def both(model, direction):
        fields = [
            *where("model", "in", [model, f"provider/large-language-model-{model}-2025-06-01"])["fields"],
            *where("way", "equals", direction)["fields"],
        ]
        return {"fields": fields}

    names = [first, *(f"m{number}" for number in range(1, models))]
    return [
        group(f"{name} {way}", both(name, way), tiers((None, 10 * number + (way == "out") + 1)))
        for number, name in enumerate(names)
        for way in ("in", "out")
    ]


def damage(stack, kind):
    for item in [item for page in stack.store.pages(Table.CONTROL) for item in page]:
        if item["pk"].startswith(f"{len(kind)}:{kind}"):
            stack.store.write(Put(Key(Table.CONTROL, item["pk"], item["sk"]), {**item, "doc": "{"}))


def counted(api):
    return api.get("/v1/events", event_type="call")["meta"]["total"]


def test_the_largest_event_is_priced_for_the_largest_customer(local):
    api = local.api
    api.listen()
    api.customer()
    fee, local.automatic = [{"type": "volume", "amount": 2}], False
    for _ in range(100):
        total = api.aggregator()
        products = [{"id": api.product(total), "prices": fee} for _ in range(12)]
        api.post(
            "/v2/subscriptions", {"customer_id": "acme", "starts_at": "2025-01-01", "products": products}
        )
    local.automatic = True
    sent = event("a", v=5, note=secrets.token_hex(16_000))
    name = api.post("/v1/events", sent, with_price_calculation="true")["calculation_id"]
    assert api.total(total) == 5
    (calculation,) = api.get("/v1/events/prices", calculation_id=name)
    assert (amounts(calculation), calculation["record"]) == ([10] * 1200, sent["record"])
    assert local.sender.data("event.price_calculated") == [calculation]
    assert audit(local) == []


@pytest.mark.parametrize(
    "kind", ["subscription", "customer", "customer name", "aggregator", "threshold mark"]
)
@pytest.mark.logs("was counted without its price", "Thresholds could not be reviewed")
def test_an_event_counts_although_what_prices_or_watches_it_cannot_be_read(local, kind):
    api = local.api
    api.customer()
    total = api.aggregator(thresholds=[{"threshold_value": 1}])
    api.subscribe(api.product(total, UNIT))
    api.send(event("first", v=1))
    damage(local, kind)
    name = api.post("/v1/events", event("a", v=5), with_price_calculation="true")["calculation_id"]
    assert counted(api) == 2
    (calculation,) = api.get("/v1/events/prices", calculation_id=name)
    if kind == "threshold mark":
        assert amounts(calculation) == [500]
    else:
        assert (calculation["result"], "could not be worked out" in calculation["reason"]) == ([], True)


@pytest.mark.logs("was counted without its price")
def test_a_price_that_fails_costs_neither_other_prices_nor_the_crossing(local, monkeypatch):
    api, real = local.api, event_prices.differences
    api.listen()
    api.customer()
    api.subscribe(api.product(api.aggregator(thresholds=[{"threshold_value": 3}]), UNIT))

    def differences(before, after, versions, *rest, **whose):
        assert versions[-1].record["id"] != "b"
        return real(before, after, versions, *rest, **whose)

    monkeypatch.setattr(event_prices, "differences", differences)
    local.automatic = False
    for name in "abc":
        api.post("/v1/events", event(name, v=2), with_price_calculation="true")
    local.drain()
    assert [amounts(api.get("/v1/events/prices", record_id=name)[0]) for name in "abc"] == [[200], [], [200]]
    assert [each["total"] for each in local.sender.data()] == [4]


def test_a_threshold_on_a_meter_that_is_being_built_holds_up_no_event(local, monkeypatch):
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 5)
    monkeypatch.setattr(backfill, "STEP_ROWS", 1)
    api = local.api
    api.listen()
    api.batch([event(n, "2025-06-02", v=1) for n in range(200)])
    local.automatic = False
    api.aggregator(thresholds=[{"threshold_value": 201}])
    api.send(event("a", "2025-06-03", v=1))
    local.hook.before = lambda *_: local.clock.sleep(SECOND)
    local.drain("rollup")
    local.hook.before = None
    assert counted(api) == 201
    local.drain()
    assert [each["total"] for each in local.sender.data()] == [201]


def test_counting_does_not_wait_for_a_long_build_and_the_price_follows_it(local, monkeypatch):
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 5)
    monkeypatch.setattr(backfill, "STEP_ROWS", 1)
    api = local.api
    api.batch([event(n, "2025-01-02", v=1) for n in range(200)])
    local.automatic = False
    api.sell(UNIT)
    api.post("/v1/events", event("a", v=1), with_price_calculation="true")
    local.hook.before = lambda *_: local.clock.sleep(SECOND // 4)
    local.drain("rollup")
    local.hook.before = None
    assert counted(api) == 201
    assert api.get("/v1/events/prices", record_id="a") == []
    local.drain()
    assert amounts(api.get("/v1/events/prices", record_id="a")[0]) == [UNIT[0]["amount"]]


def test_fifty_price_groups_are_sold_and_priced_with_the_storage_calls_of_five(local):
    api, calls = local.api, []
    for customer, groups in (("few", model_groups(3)[:5]), ("many", model_groups(25))):
        api.customer(customer)
        product = api.product(api.aggregator(entity=customer), *groups)
        subscription = api.subscribe(product, customer, "2025-01-02T03:04:05Z", min_amount=1)
        api.send(event("first", customer=customer, event_type=customer, v=1, model="m0", way="in"))
        api.send(event("before", "2025-01-02T03:04:01Z", customer, customer, v=1, model="m0", way="in"))
        local.automatic = False
        local.hook.calls.clear()
        sent = event("a", customer=customer, event_type=customer, v=2, model="m1", way="out")
        assert amounts(api.price(sent)) == [24]
        assert api.charges(subscription)["total_amount"] == 25
        calls.append(len(local.hook.calls))
        local.automatic = True
    assert calls[0] == calls[1]


def test_a_product_with_long_filters_can_be_sold_and_billed(local):
    def long(number):
        return where("sku", "in", [f"s{number}", *(secrets.token_hex(100) for _ in range(30))])

    subscription = local.api.sell(*(group(str(n), long(n), tiers((None, n + 1))) for n in range(50)))
    assert amounts(local.api.price(event("a", v=2, sku=["s49", "s48"]))) == [98]
    assert local.api.charges(subscription)["total_amount"] == 98


def with_fee(api, product, fee):
    return api.subscribe(product, prices=[{"type": "bps", "percentage": 0, "per_unit_fee": fee}])


def test_the_meters_of_deleted_subscriptions_are_freed_and_shared_ones_are_kept(local):
    api = local.api
    api.customer()
    product = api.product(api.aggregator())
    kept = with_fee(api, product, 1)
    for fee in range(1, 120):
        api.delete(f"/v2/subscriptions/{with_fee(api, product, fee)}")
    api.send(event("a", v=1))
    assert api.charges(kept)["total_amount"] == 1
    (head,) = (item for page in local.store.pages(Table.USAGE) for item in page if item["sk"] == "head")
    assert head["cursors"].count(":") == 2


def test_meters_that_a_crash_left_behind_are_freed_when_room_is_needed(local):
    api = local.api
    api.customer()
    product = api.product(api.aggregator())
    subscriptions = [with_fee(api, product, fee) for fee in range(1, 100)]
    refusal = api.post("/v1/aggregators", {"entity": "call", "operation": "max", "property": "v"}, 400)
    assert "subscription" in refusal["message"]
    uses = [
        item
        for page in local.store.pages(Table.CONTROL)
        for item in page
        if "use" in item["pk"] or "event type" in item["pk"]
    ]
    for each in subscriptions:
        api.delete(f"/v2/subscriptions/{each}")
    for item in uses:
        local.store.write(Put(Key(Table.CONTROL, item["pk"], item["sk"]), item))
    api.aggregator("max")


def test_a_sold_product_can_be_edited_again_and_again(local):
    api = local.api
    first = api.sell(*model_groups(13)[:25])
    product = api.get("/v1/products")["data"][0]["id"]
    for edit in range(6):
        groups = [{"currency": "EUR", **each} for each in model_groups(13, f"new{edit}")[:25]]
        api.put(f"/v1/products/{product}", {"price_configurations": groups})
        api.delete(f"/v2/subscriptions/{api.subscribe(product)}")
    api.aggregator("max")
    api.send(event("a", v=3, model="m0", way="out"))
    assert api.charges(first)["total_amount"] == 6
