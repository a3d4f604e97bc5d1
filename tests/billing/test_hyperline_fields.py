"""What Hyperline's clients send is accepted where it says what Meterline does, and refused where not."""

import base64
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from standardwebhooks import Webhook

from tests.support.audits import audit
from tests.support.client import event, tiers

PRICE = {"type": "volume", "amount": 7}


def subscribe(api, item, fields, status):
    product = api.product(api.aggregator(), tiers((None, 3)))
    body = {"customer_id": api.customer(), "starts_at": "2025-01-01", "products": [{"id": product, **item}]}
    return api.post("/v2/subscriptions", body | fields, status)


@pytest.mark.parametrize(
    ("item", "fields", "amount"),
    [
        ({"metering_interval_type": "payment_interval", "bill_usage_difference": False, "count": 1}, {}, 30),
        ({"price": PRICE}, {}, 70),
        ({}, {"renew_automatically": True, "contract_terms": {"renew_automatically": True}}, 30),
    ],
)
def test_what_says_what_meterline_does_is_accepted(local, item, fields, amount):
    made = subscribe(local.api, item, fields, 201)["id"]
    local.api.send(event("a", v=10))
    assert local.api.charges(made)["amount_excluding_tax"] == amount


@pytest.mark.parametrize(
    ("item", "fields", "path"),
    [
        ({"metering_interval_type": "full_database"}, {}, "products.0.metering_interval_type"),
        ({"bill_usage_difference": True}, {}, "products.0.bill_usage_difference"),
        ({"count": 2}, {}, "products.0.count"),
        ({"price": PRICE, "prices": tiers((None, 1))}, {}, "products.0.price"),
        ({}, {"renew_automatically": False}, "renew_automatically"),
        ({}, {"contract_terms": {"renew_automatically": False}}, "contract_terms.renew_automatically"),
        ({}, {"contract_terms": {"duration": {"count": 1, "period": "years"}}}, "contract_terms.duration"),
    ],
)
def test_what_would_change_an_amount_is_refused(local, item, fields, path):
    assert subscribe(local.api, item, fields, 400)["errors"][0]["path"] == path


def test_a_price_configuration_has_a_name_and_cannot_borrow_a_filter(local):
    api, seats = local.api, local.api.aggregator("count", type="licensed")
    named = {"name": "List", "aggregator_filter_id": None, "prices": tiers((None, 3))}
    product = api.product(seats, named, type="seat", is_connected_seat_item=True)
    assert api.get(f"/v1/products/{product}")["price_configurations"][0]["name"] == "List"
    other = {**named, "product_id": product, "currency": "USD", "aggregator_filter_id": "flt_1"}
    assert api.post("/v1/price-configurations", other, 400)["errors"][0]["path"] == "aggregator_filter_id"


def test_what_is_archived_is_still_billed_but_not_listed_or_sold(stack, api):
    subscription = api.sell(tiers((None, 3)))
    (product,) = api.get("/v1/products")["data"]
    price = f"/v1/price-configurations/{product['price_configurations'][0]['id']}"
    for path in ("/v1/customers/acme", f"/v1/products/{product['id']}", price):
        listed = path.rpartition("/")[0]
        assert api.put(f"{path}/archive", None)["status"] == "archived"
        assert [len(api.get(listed, status__in=each)["data"]) for each in ("archived", "active")] == [1, 0]
        assert api.get(listed)["data"] == []
    api.send(event("a", v=10))
    assert api.charges(subscription)["amount_excluding_tax"] == 30
    assert audit(stack) == []

    api.put(f"/v1/products/{product['id']}/unarchive", None)
    sale = {"customer_id": api.customer("globex"), "products": [{"id": product["id"]}]}
    api.post("/v2/subscriptions", sale, 400)
    api.put(f"{price}/unarchive", None)
    api.post("/v2/subscriptions", sale)


def test_in_a_batch_of_customers_a_bad_one_fails_alone(api):
    batch = [{"external_id": "a"}, {"external_id": "a"}, {"currency": "euro"}, 7, {"external_id": "b"}]
    reply = api.post("/v1/customers/batch", {"customers": batch})
    assert [each["external_id"] for each in reply["created"]] == ["a", "b"]
    assert [each["index"] for each in reply["errors"]] == [1, 2, 3]
    api.post("/v1/customers/batch", {"customers": [{}] * 51}, 400)


@pytest.mark.parametrize("field", ["custom_properties", "properties"])
def test_properties_are_stored_and_outlast_other_changes(api, field):
    api.sell(tiers((None, 3)))
    noted = {"share": Decimal("0.10000000000000000001"), "tags": ["<b>", None], "nested": {"": 1}}
    for listed in ("/v1/customers", "/v1/products", "/v2/subscriptions"):
        path = f"{listed}/{api.get(listed)['data'][0]['id']}"
        api.put(path, {field: noted})
        api.put(path, {"name": "Renamed"})
        assert api.get(path)[field] == noted


def test_a_bare_base64_secret_signs_as_a_prefixed_one(local):
    secret = base64.b64encode(b"k" * 24).decode()
    local.api.listen(secret=secret)
    local.api.put(f"/v1/aggregators/{local.api.aggregator()}", {"name": "Calls"})
    local.drain()
    ((_, headers, body),) = local.sender.requests
    assert headers["webhook-signature"] == Webhook(f"whsec_{secret}").sign(
        headers["webhook-id"], datetime.fromtimestamp(int(headers["webhook-timestamp"]), UTC), body.decode()
    )
