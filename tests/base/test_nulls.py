"""Typed clients send null for whatever they leave unset."""

import pytest

from tests.support.client import event


def test_null_previous_external_ids_are_as_if_absent(local):
    api = local.api
    api.customer("old", previous_external_ids=None)
    api.put("/v1/customers/old", {"external_id": "new", "previous_external_ids": None})
    assert api.put("/v1/customers/new", {"previous_external_ids": None})["previous_external_ids"] == ["old"]


def test_a_null_flag_is_as_if_absent(local):
    reply = local.api.post("/v1/events", event("a"), with_price_calculation="null", include_tax="null")
    assert reply == {"status": "created"}


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("/v1/customers/acme/usage", ["start_date", "end_date", "aggregator_filter_id"]),
        ("/v2/customers", ["limit", "cursor"]),
        ("/v1/products", ["take", "skip"]),
        ("/v1/price-configurations", ["product_id"]),
        ("/v1/webhooks/messages", ["event_type", "before"]),
    ],
)
def test_null_in_a_query_is_as_if_absent(local, path, names):
    local.api.sell([{"type": "fee", "amount": 1}])
    local.api.send(event("a", "2025-06-01", v=1))
    assert local.api.get(path, **dict.fromkeys(names, "null")) == local.api.get(path)


def test_a_customer_may_be_called_null(local):
    local.api.send(event("a"), event("b", customer="null"))
    (found,) = local.api.get("/v1/events", event_type="call", customer_id="null")["data"]
    assert found["record_id"] == "b"
