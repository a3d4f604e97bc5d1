from meterline.base.clock import SECOND
from tests.support.client import event, group, tiers, where

UNIT = tiers((None, 100))
DATES = {"start_date": "2025-01-01", "end_date": "2025-03-01"}


def backtest(api, product, prices, status=200, **fields):
    return api.post(
        "/v1/prices/backtest", {"product_id": product, "prices": prices, **DATES, **fields}, status
    )


def test_each_customer_is_compared_period_by_period_on_its_own_terms(stack, api):
    product = api.product(api.aggregator(), UNIT)
    acme, idle, _ = api.customer(), api.customer("idle"), api.customer("yen", currency="JPY")
    api.subscribe(product, prices=tiers((None, 50)))
    api.subscribe(product, "idle", min_amount=70)
    api.subscribe(product, "yen", prices=UNIT)
    api.batch([event("a", v=3), event("b", "2025-02-02", acme, v=3), event("c", "2025-03-01", v=99)])
    api.send(event("d", customer="stranger", v=4))
    stack.automatic = False
    stack.hook.calls.clear()
    reply = backtest(api, product, tiers((2, 0), (None, 10)))
    found = {
        each["customer_id"]: (each["quantity"], each["current_amount"], each["candidate_amount"])
        for each in reply["data"]
    }
    assert found == {acme: (6, 300, 20), idle: (0, 140, 140), "stranger": (4, 400, 20)}
    assert reply["total"] == {
        "customers": 3,
        "skipped": 1,
        "current_amount": 840,
        "candidate_amount": 180,
        "difference": -660,
    }
    assert set(stack.hook.calls) <= {"get", "get_many", "query"}


def test_one_price_group_can_be_tried_alone_and_per_event_terms_need_no_meter(api):
    product = api.product(api.aggregator(), group("EU", where("r", "equals", "eu"), UNIT), UNIT)
    api.batch([event("a", v=1, r="eu"), event("b", v=50, r="eu"), event("c", v=1)])
    only = api.get(f"/v1/products/{product}")["price_configurations"][0]["id"]
    floor = [{"type": "bps", "percentage": 100, "per_unit_floor": 10}]
    assert backtest(api, product, floor, price_configuration_id=only)["total"]["candidate_amount"] == 160
    assert backtest(api, product, floor)["total"]["candidate_amount"] == 70


def test_pages_end_in_time_and_cover_each_customer_once(local):
    api = local.api
    product = api.product(api.aggregator(), UNIT)
    ids = [api.customer(f"x{n}") for n in range(10)]
    api.batch([event(name, customer=name, v=1) for name in [*ids, *(f"x{n}" for n in range(40))]])
    local.automatic = False
    local.hook.before = lambda *_: local.clock.sleep(SECOND // 5)
    pages = [backtest(api, product, tiers((None, 1)))]
    while pages[-1]["has_more"]:
        pages.append(backtest(api, product, tiers((None, 1)), cursor=pages[-1]["next_cursor"]))
    seen = [each["customer_id"] for page in pages for each in page["data"]]
    assert len(pages) > 2
    assert len(seen) == len(set(seen)) == 40
    assert (pages[-1]["total"]["current_amount"], pages[-1]["total"]["candidate_amount"]) == (5000, 50)


def test_a_product_in_two_currencies_needs_one_named(local):
    product = local.api.product(local.api.aggregator(), UNIT, {"currency": "USD", "prices": UNIT})
    assert "EUR, USD" in backtest(local.api, product, UNIT, 400)["message"]
    assert backtest(local.api, product, UNIT, currency="USD")["currency"] == "USD"


def test_a_commitment_needs_a_price_for_its_shortfall_as_in_a_subscription(local):
    groups = [group(name, where("r", "equals", name), UNIT) for name in ("eu", "us")]
    product = local.api.product(local.api.aggregator(), *groups)
    only = local.api.get(f"/v1/products/{product}")["price_configurations"][0]["id"]
    local.api.send(event("a", v=1, r="eu"))
    refusal = backtest(local.api, product, UNIT, 400, price_configuration_id=only, min_committed_count=5)
    assert refusal["errors"][0]["path"] == "min_committed_count"
