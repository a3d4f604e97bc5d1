"""A code is unique among its kind, and works wherever the id does."""

import pytest

from meterline.base.storage.codes import recoding
from tests.support.client import event
from tests.support.shop import Shop, fee

KINDS = {
    "aggregators": {"entity": "call", "operation": "count"},
    "products": {"name": "Fee", "type": "flat_fee"},
    "plans": {"name": "Pro", "currency": "EUR", "products": [{"id": "base"}]},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_code_has_one_owner_at_a_time(stack, kind):
    api, path = Shop(stack).api, f"/v1/{kind}"
    first = api.post(path, {**KINDS[kind], "code": "one"})["id"]
    assert first in api.post(path, {**KINDS[kind], "code": "one"}, 409)["message"]
    assert api.put(f"{path}/one", {"code": "two"})["id"] == first
    api.get(f"{path}/one", 404)
    second = api.post(path, {**KINDS[kind], "code": "one"})["id"]
    api.put(f"{path}/one", {"code": "two"}, 409)
    assert api.put(f"{path}/two", {"name": "Renamed"})["code"] == "two"
    api.delete(f"{path}/two")
    assert api.put(f"{path}/one", {"code": "two"})["id"] == second
    assert [each["id"] for each in api.get(path, code="two")["data"]] == [second]
    stack.client("other").get(f"{path}/two", 404)


@pytest.mark.parametrize("kind", KINDS)
def test_of_two_requests_at_once_one_gets_the_code(local, kind):
    api, fields = Shop(local).api, {**KINDS[kind], "code": "one"}
    rival = api.post(f"/v1/{kind}", KINDS[kind])["id"]

    def get_there_first(call, _):
        if call == "transact":
            local.hook.before = None
            local.store.transact(recoding(local.store, "default", rival, None, "one"))

    local.hook.before = get_there_first
    assert rival in api.post(f"/v1/{kind}", fields, 409)["message"]


@pytest.mark.parametrize("code", ["", "a b", "a/b", "x" * 65, "null", "é", ".."])
def test_a_code_that_could_not_stand_in_a_path_is_refused(local, code):
    assert "code" in local.api.post("/v1/products", {**KINDS["products"], "code": code}, 400)["message"]


def test_an_id_is_no_code(local):
    api = local.api
    made = api.post("/v1/products", KINDS["products"])["id"]
    api.post("/v1/products", {**KINDS["products"], "code": made}, 400)


def test_codes_work_in_paths_queries_and_bodies_and_ids_are_stored(stack):
    shop = Shop(stack)
    api, subscription = shop.api, shop.subscribe("calls", {"id": "credits", "credit_count": 10})
    api.send(event("a", "2025-01-02", v=3))
    api.post("/v1/customers/acme/credits/credits/topup", {"credit_count": 5})
    api.post("/v1/price-configurations", {"product_id": "base", "currency": "USD", "prices": fee(1)})
    assert (api.total("calls"), shop.balance()) == (3, 12)
    query = {"product_id": "calls", "period_start": shop.subscription(subscription)["starts_at"]}
    assert len(api.get(f"/v2/subscriptions/{subscription}/events", **query)["data"]) == 1
    assert len(api.get("/v1/price-configurations", product_id="base")["data"]) == 2
    for kind in ("aggregators", "products"):
        api.put(f"/v1/{kind}/calls", {"code": "requests"})
    assert api.charges(subscription)["total_amount"] == 2003
    assert shop.balance() == 12
