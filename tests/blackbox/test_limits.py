"""A cap, a hold and the paywall, through the gateway and the stream."""

from datetime import UTC, datetime

from tests.support.client import event, eventually, tiers


def test_a_cap_refuses_spends_and_a_plain_event_reaches_its_mark(api):
    api.customer()
    product = api.product(aggregator := api.aggregator(), tiers((10, 0), (None, 2)))
    limits = [{"code": "cap", "max": 100}, {"code": "calls", "aggregator_id": aggregator, "max": 65}]
    terms = {
        "customer_id": "acme",
        "starts_at": "2025-01-01",
        "products": [{"id": product}],
        "limits": limits,
    }
    api.post("/v2/subscriptions", terms)
    now = datetime.now(UTC).isoformat()
    api.post("/v1/events/spend", event("a", now, v=50), hold_for=3600)
    refused = api.post("/v1/events/spend", event("b", now, v=11), 402)
    assert [each["used"] for each in refused["limits"]] == [80, 50]
    api.send(event("a", now, v=50), event("c", now, v=15))
    eventually(lambda: [len(each["limits"]) for each in api.get("/v1/limits/reached")["data"]], [2])
    assert not api.get("/v1/customers/acme/limits")["allowed"]
