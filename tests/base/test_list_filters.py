"""A list applies a filter or refuses it. It never answers with every row."""

from urllib.parse import urlencode

import pytest

from meterline.base.clock import DAY
from meterline_cli import openapi
from tests.support.client import event, tiers

CUSTOMERS = ["/v1/customers", "/v2/customers"]


def column(api, path, field, **query):
    return [each[field] for each in api.get(f"{path}?{urlencode(query)}")["data"]]


def names(api, path, **query):
    return column(api, path, "name", **query)


@pytest.fixture
def api(local):
    for name, currency in [("Acme", "EUR"), ("Globex, Inc", "USD"), ("null", None)]:
        local.api.customer(name.lower(), name=name, currency=currency)
        local.clock.sleep(DAY)
    return local.api


@pytest.mark.parametrize("path", CUSTOMERS)
@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({"external_id__equals": "acme"}, ["Acme"]),
        ({"external_id__equals": "nobody"}, []),
        ({"external_id__equals": ""}, []),
        ({"external_id__in": "acme,null"}, ["Acme", "null"]),
        ({"name": "acme"}, []),
        ({"name": "null"}, ["null"]),
        ({"name__in": "Globex, Inc"}, ["Globex, Inc"]),
        ({"name__contains": "LOB"}, ["Globex, Inc"]),
        ({"name__gt": "Acme", "name__lte": "H"}, ["Globex, Inc"]),
        ({"search": "ME"}, ["Acme"]),
        ({"currency__in": "USD,JPY"}, ["Globex, Inc"]),
        ({"updated_at__gt": "2025-06-16"}, ["Globex, Inc", "null"]),
        ({"created_at__lt": "2025-06-16T02:00:00+02:00"}, ["Acme"]),
        ({"status__in": "archived"}, []),
        ({"status": "any", "order": "desc"}, ["null", "Globex, Inc", "Acme"]),
    ],
)
def test_customers(api, path, query, found):
    assert names(api, path, **query) == found


@pytest.mark.parametrize(
    "query",
    [{"name__startsWith": "A"}, {"colour__equals": "red"}, {"country": "FR"}, {"created_at__gt": "soon"}],
)
def test_a_filter_that_cannot_be_applied_is_named(api, query):
    assert [each["path"] for each in api.get("/v1/customers", 400, **query)["errors"]] == list(query)


def test_no_list_ignores_an_unknown_filter(api):
    acme, aggregator = api.get("/v1/customers/acme")["id"], api.aggregator()
    lists = [
        route.path.replace("{aggregator_id}", aggregator).replace(
            "{id}", acme if "customers" in route.path else aggregator
        )
        for _, route in openapi.routes()
        if route.method == "GET"
        and {"take", "limit"} & set(getattr(route.hints.get("query"), "model_fields", ()))
    ]
    assert len(lists) > 15
    assert {api.get(each, 400, colour__equals="red")["errors"][0]["path"] for each in lists} == {
        "colour__equals"
    }


def test_a_total_counts_the_filtered_rows_of_every_page(api):
    first = api.get("/v2/customers", limit=1, include_total="true", name__contains="e")
    second = api.get("/v2/customers", limit=1, cursor=first["next_cursor"], name__contains="e")
    assert (first["total"], second["data"][0]["name"], second["has_more"]) == (2, "Globex, Inc", False)


def test_the_catalogue(api):
    calls = api.product(api.aggregator(name="Calls"), tiers((None, 1)), name="Calls")
    fee = api.product(None, [{"type": "fee", "amount": 5}], type="flat_fee", name="Support")
    api.aggregator("count", name="Rows")
    first, second = api.subscribe(calls), api.subscribe(fee, "null")
    api.cancel(second)

    def ids(path, field="id", **query):
        return column(api, path, field, **query)

    assert ids("/v1/products", type="flat_fee") == [fee]
    assert ids("/v1/products", search="all") == [calls]
    assert ids("/v1/price-configurations", "product_id", product_id__equals=fee) == [fee]
    assert ids("/v2/subscriptions", customer_id__equals="acme") == [first]
    assert ids("/v2/subscriptions", customer_id__in="null,nobody", status="any") == [second]
    assert ids("/v2/subscriptions", status__in="active,pending") == [first]
    assert names(api, "/v1/aggregators", name__contains="row") == ["Rows"]


def test_events(api):
    api.send(event("a"), event("b", customer="globex"))
    found = api.get("/v1/events", event_type__equals="call", customer_id__equals="globex")["data"]
    assert [each["record"]["id"] for each in found] == ["b"]


def test_messages_page_by_limit_and_iterator(local, api):
    api.listen()
    aggregator = api.aggregator()
    for name in "abc":
        api.put(f"/v1/aggregators/{aggregator}", {"name": name})
        local.clock.sleep(DAY)
    query = {"event_types[]": "aggregator.updated", "after": "2025-06-19", "limit": 1}
    first = api.get("/v1/webhooks/messages", **query)
    second = api.get("/v1/webhooks/messages", **query, iterator=first["meta"]["iterator"])
    assert [page["data"][0]["payload"]["data"]["name"] for page in (first, second)] == ["c", "b"]
    assert (second["meta"]["iterator"], second["meta"]["done"]) == (None, True)
    assert second["data"][0]["sent_at"].startswith("2025-06-19")
    assert api.messages(**{"event_types[]": "statement.closed"}) == []
