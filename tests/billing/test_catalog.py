import pytest

from meterline.base.storage import commit
from meterline.billing.subscriptions import repository as subscriptions
from meterline.billing.subscriptions.schema import SubscriptionFields
from tests.support.client import event, group, tiers, where

UNIT = tiers((None, 100))


def test_a_customer_owns_what_was_sent_under_its_external_id_before_it_existed(api):
    count = api.aggregator("count")
    api.send(event("b", customer="acme"))
    customer = api.customer(name="Acme")
    api.send(event("a", customer=customer), event("c", customer="stranger"))
    for name in (customer, "acme"):
        assert api.total(count, name) == 2
        assert api.usage(count, name, "/timeseries")["total"] == 2
        assert len(api.usage(count, name, "/events")["data"]) == 2
        assert len(api.get("/v1/events", event_type="call", customer_id=name)["data"]) == 2
    listed = api.across(count, "group-by-customer")["data"]
    assert [(each["customer_id"], each["name"], each["registered"], each["total"]) for each in listed] == [
        (customer, "Acme", True, 2),
        ("stranger", None, False, 1),
    ]
    assert api.erase("a", "b", "c", customer_id="acme") == 2


def test_changing_an_external_id_keeps_its_history_until_that_is_given_up(api):
    count, path = api.aggregator("count"), f"/v1/customers/{api.customer()}"
    api.send(event("a"))
    assert api.put(path, {"external_id": "new"})["previous_external_ids"] == ["acme"]
    assert api.total(count, "new") == 1
    assert "previous_external_ids" in api.post("/v1/customers", {"external_id": "acme"}, 409)["message"]
    api.put(path, {"previous_external_ids": []})
    assert (api.total(count, "new"), api.total(count, api.customer())) == (0, 1)


def test_customers_are_found_listed_and_deleted(api):
    ids = [api.customer(name, unknown="ignored") for name in "abc"]
    api.post("/v1/customers", {"external_id": "a"}, 409)
    api.post("/v1/customers", {"external_id": ids[0]}, 409)
    assert api.get("/v1/customers/b") == api.get(f"/v2/customers/{ids[1]}")
    assert [each["id"] for each in api.get("/v1/customers", external_id="b")["data"]] == [ids[1]]
    first = api.get("/v2/customers", limit=2)
    rest = api.get("/v2/customers", limit=2, cursor=first["next_cursor"])
    assert [each["id"] for each in first["data"] + rest["data"]] == ids
    assert (first["has_more"], rest["has_more"], rest["next_cursor"]) == (True, False, None)
    api.delete("/v1/customers/a")
    api.get(f"/v1/customers/{ids[0]}", 404)
    assert api.get("/v1/customers")["meta"]["total"] == 2


@pytest.mark.parametrize("fields", [{"currency": "EURO"}, {"timezone": "../etc"}, {"tax_rate_custom": 101}])
def test_a_bad_customer_field_is_named(local, fields):
    assert [each["path"] for each in local.api.post("/v1/customers", fields, 400)["errors"]] == list(fields)


def test_a_product_makes_its_inline_aggregator_and_takes_its_own_reply_back(api):
    inline = {"entity": "user", "operation": "count"}
    prices = [
        {"currency": "eur", **group("EU", where("r", "equals", "eu"), UNIT)},
        {"currency": "EUR", "prices": UNIT},
    ]
    product = api.post(
        "/v1/products",
        {"name": "Seats", "type": "seat", "aggregator": inline, "price_configurations": prices},
    )
    path = f"/v1/products/{product['id']}"
    assert api.get(f"/v1/aggregators/{product['aggregator_id']}")["type"] == "licensed"
    assert product["price_configurations"][0]["metering_filter"]["id"].startswith("grp_")
    again = api.put(path, api.get(path))
    assert again == {**product, "updated_at": again["updated_at"]}
    assert api.get("/v1/products", name__equals="Seats")["data"] == [again]
    api.put(path, {"status": "archived"})
    assert [api.get(f"/v1/products?status={each}")["meta"]["total"] for each in ("", "archived", "all")] == [
        0,
        1,
        1,
    ]


def test_price_configurations_are_objects_of_their_own(api):
    product = api.product(api.aggregator())
    fields = {"product_id": product, "currency": "JPY", "type": "volume", "prices": [{"amount": 5}]}
    made = api.post("/v1/price-configurations", fields)
    path = f"/v1/price-configurations/{made['id']}"
    assert (api.get(path), made["currency_decimals"]) == (made, 0)
    assert "without a filter" in api.post("/v1/price-configurations", fields, 400)["message"]
    assert api.put(f"{path}/prices", tiers((None, 6), type="bulk"))["type"] == "bulk"
    assert api.put(f"{path}/prices", {"prices": UNIT})["prices"][0]["amount"] == 100
    assert "tier 1" in api.put(f"{path}/prices", tiers((5, 1)), 400)["message"]
    assert api.put(path, {"currency": "KWD"})["currency_decimals"] == 3
    assert api.get("/v1/price-configurations", product_id=product)["data"] == [api.get(path)]
    api.delete(path)
    api.get(path, 404)


def test_a_failed_product_leaves_nothing_behind(api):
    inline = {"entity": "call", "operation": "count"}
    fee = [{"currency": "EUR", "prices": [{"type": "bps", "percentage": 1, "per_unit_fee": 5}]}]
    refused = api.post(
        "/v1/products",
        {"name": "x", "type": "dynamic", "aggregator": inline, "price_configurations": fee},
        400,
    )
    assert "sums a property" in refused["message"]
    assert api.get("/v1/aggregators")["data"] == []


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"type": "seat"}, "licensed"),
        ({"aggregator_id": "agg_none"}, "no aggregator"),
        ({"aggregator_id": None}, "needs either"),
        ({"price_configurations": [{"currency": "XXY", "prices": UNIT}]}, "not a known currency"),
        (
            {
                "type": "flat_fee",
                "aggregator_id": None,
                "price_configurations": [{"currency": "EUR", "prices": UNIT}],
            },
            "only a fee",
        ),
    ],
)
def test_a_bad_product_is_400(local, fields, cause):
    product = {"name": "x", "type": "dynamic", "aggregator_id": local.api.aggregator(), **fields}
    assert cause in local.api.post("/v1/products", product, 400)["message"]


@pytest.mark.parametrize(
    ("fields", "terms", "cause"),
    [
        ({"customer_id": "dollars"}, {}, "is priced in EUR, but is to be sold in USD"),
        ({"customer_id": "nobody"}, {}, "no customer"),
        ({"coupons": [{"id": "x"}]}, {}, "coupons: is supported only as"),
        ({"activation_strategy": "manually"}, {}, "activation_strategy"),
        ({}, {"payment_interval": {"period": "years"}}, "must be one of: 1 months"),
        ({}, {"min_amount": 5, "max_amount": 4}, "above max_amount"),
        ({}, {"charging_method": "prorata"}, "charging_method"),
    ],
)
def test_a_bad_subscription_is_400(local, fields, terms, cause):
    api = local.api
    api.customer()
    api.customer("dollars", currency="USD")
    products = [{"id": api.product(api.aggregator(), UNIT), **terms}]
    assert (
        cause
        in api.post("/v2/subscriptions", {"customer_id": "acme", "products": products, **fields}, 400)[
            "message"
        ]
    )


def test_nothing_can_be_deleted_from_under_a_subscription(api):
    aggregator, customer = api.aggregator(), api.customer()
    product = api.product(aggregator, UNIT)
    subscription = api.subscribe(product)
    assert api.get("/v2/subscriptions", customer_id="acme")["data"] == [
        api.get(f"/v2/subscriptions/{subscription}")
    ]
    paths = [f"/v1/customers/{customer}", f"/v1/products/{product}", f"/v1/aggregators/{aggregator}"]
    for path in paths:
        api.delete(path, status=409)
    api.put(paths[0], {"currency": "USD"}, 409)
    api.put(paths[1], {"aggregator_id": api.aggregator("count")}, 409)
    api.put(paths[2], {"type": "licensed"}, 409)
    for path in [f"/v2/subscriptions/{subscription}", *paths]:
        api.delete(path)


@pytest.mark.parametrize("kind", ["customers", "products"])
def test_a_delete_that_races_a_new_subscription_is_refused(local, kind):
    api = local.api
    ids = {"customers": api.customer(), "products": api.product(api.aggregator(), UNIT)}

    def subscribe_first(call, _):
        if call == "transact":
            local.hook.before = None
            fields = SubscriptionFields(customer_id="acme", products=[{"id": ids["products"]}])
            commit(local.store, lambda: subscriptions.creating(local.store, "default", fields, {}))

    local.hook.before = subscribe_first
    api.delete(f"/v1/{kind}/{ids[kind]}", status=409)


def test_usage_narrows_to_a_price_group(api):
    total = api.aggregator()
    api.send(event("a", v=1, r="eu"), event("b", v=2, r="us"))
    product = api.product(total, group("EU", where("r", "equals", "eu"), UNIT), UNIT)
    only = api.get(f"/v1/products/{product}")["price_configurations"][0]["metering_filter"]["id"]
    assert (api.total(total), api.total(total, aggregator_filter_id=only)) == (3, 1)
    assert api.across(total, "events", aggregator_filter_id=only)["meta"]["total"] == 1
    api.usage(total, aggregator_filter_id="grp_none", status=404)
