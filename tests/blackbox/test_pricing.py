from concurrent.futures import ThreadPoolExecutor

from tests.support.client import amounts, event, eventually, group, tiers, where


def test_simulate_ingest_and_charges_agree(api):
    subscription = api.sell(
        group("EU", where("r", "equals", "eu"), tiers((2, 0), (None, 200))), tiers((None, 1))
    )
    sent = event("a", v=3, r="eu")
    assert amounts(api.simulate(sent)) == amounts(api.price(sent)) == [200]
    assert amounts(api.simulate({"event_type": "call", "record": {"v": 9}})) == [9]
    api.send(event("b", v=5))
    eventually(lambda: api.charges(subscription)["total_amount"], 205)
    (product,) = api.get("/v1/products")["data"]
    trial = {
        "product_id": product["id"],
        "prices": tiers((None, 10)),
        "start_date": "2025-01-01",
        "end_date": "2025-02-01",
    }
    assert api.post("/v1/prices/backtest", trial, 200)["total"]["difference"] == 80 - 205
    api.erase("a")
    eventually(lambda: api.get("/v1/events/prices", record_id="a")[0]["record"], {"id": "a"})
    assert api.post(f"/v1/subscriptions/{subscription}/cancel", status=200)["status"] == "cancelled"
    for path in (f"/v2/subscriptions/{subscription}", f"/v1/products/{product['id']}", "/v1/customers/acme"):
        api.delete(path)


def test_concurrent_senders_never_share_a_free_unit(api):
    subscription = api.sell(tiers((5, 0), (None, 200)), operation="count")
    names = ["acme", api.get("/v1/customers/acme")["id"]]
    with ThreadPoolExecutor(4) as pool:
        quotes = list(pool.map(lambda n: api.price(event(n, customer=names[n % 2])), range(16)))
    assert sorted(amounts(each)[0] for each in quotes) == [0] * 5 + [200] * 11
    assert api.charges(subscription)["total_amount"] == 2200


def test_an_idempotency_key_is_honoured(api):
    for path, body in (("/v1/customers", {}), ("/v1/aggregators", {"entity": "x", "operation": "count"})):
        first, second = (api.post(path, body, headers={"Idempotency-Key": path}) for _ in range(2))
        assert first == second
