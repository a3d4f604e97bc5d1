"""Plans, their versions, and the subscriptions that are on them."""

import pytest

from tests.support.client import tiers
from tests.support.shop import MONTH, YEAR, Shop, fee, in_advance, rows


@pytest.fixture
def shop(stack):
    return Shop(stack)


def terms(shop, subscription):
    shown = shop.subscription(subscription)
    amounts = [each["rates"][0]["prices"][0]["amount"] for each in shown["products"]]
    return shown["plan_version"], amounts, shown["own_terms"]


def test_only_a_change_of_terms_raises_the_version(shop):
    made = shop.plan("base", "calls")
    assert (made["version"], made["currency"]) == (1, "EUR")
    assert shop.reprice(name="Professional", code="pro")["version"] == 1
    assert shop.api.put("/v1/plans/pro", shop.api.get("/v1/plans/pro"))["version"] == 1
    assert shop.reprice("base", "calls")["version"] == 1
    assert shop.reprice(minimum_invoice_fee=100)["version"] == 2
    assert shop.reprice("base")["version"] == 3


def test_subscribers_keep_their_version_when_the_catalogues_price_changes(shop):
    shop.plan("base")
    first = shop.subscribe(plan_id="pro")
    (price,) = shop.api.get("/v1/products/base")["price_configurations"]
    shop.api.put(f"/v1/price-configurations/{price['id']}/prices", {"prices": fee(2500)})
    second = shop.subscribe(plan_id="pro", customer="globex")
    assert (terms(shop, first), terms(shop, second)) == ((1, [2000], []), (2, [2500], []))
    assert shop.migrate(apply_at="now")["moved"] == 1
    assert terms(shop, first) == (2, [2500], [])


def test_a_version_is_never_used_for_two_prices(shop):
    shop.plan("base")
    (price,), versions = shop.api.get("/v1/products/base")["price_configurations"], []
    for amount in (2100, 2200, 2000):
        shop.api.put(f"/v1/price-configurations/{price['id']}/prices", {"prices": fee(amount)})
        versions.append(shop.api.get("/v1/plans/pro")["version"])
    assert versions == [2, 3, 4]


def test_spelling_out_where_a_tier_begins_is_no_new_version(shop):
    shop.plan({"id": "calls", "prices": tiers((None, 2))})
    assert shop.reprice({"id": "calls", "prices": tiers((None, 2), **{"from": 0})})["version"] == 1


def test_fields_beside_a_plan_are_the_customers_own_until_the_plan_is_sent_alone(shop):
    shop.plan(in_advance("base", 4900), "calls", minimum_invoice_fee=6000)
    subscription = shop.subscribe({"id": "base", "prices": fee(3000)}, plan_id="pro", minimum_invoice_fee=0)
    assert terms(shop, subscription) == (1, [3000], ["minimum_invoice_fee", "products"])
    assert shop.subscription(subscription)["products"][0]["payment_schedule"] == "start"
    shop.api.amend(subscription, plan_id="pro")
    assert terms(shop, subscription) == (1, [4900, 1], [])
    assert shop.api.amend(subscription, discounts=[{"discount_percent": 5}])["own_terms"] == ["discounts"]


def test_sending_back_a_subscription_does_not_move_it(shop):
    shop.plan(
        "base", discounts=[{"discount_percent": 20, "periods": 3}], commitment={"amount": 9, "interval": YEAR}
    )
    subscription = shop.subscribe(plan_id="pro")
    shop.reprice({"id": "base", "prices": fee(9000)})
    shop.stack.clock.move_to("2025-02-10")
    shown = shop.subscription(subscription)
    again = shop.api.put(f"/v2/subscriptions/{subscription}", shown)
    assert again | {"updated_at": None} == shown | {"updated_at": None}


def test_an_upgrade_to_another_plan_in_mid_period(shop):
    shop.stack.clock.move_to("2025-04-01")
    shop.plan(in_advance("base", 2000), code="basic")
    shop.plan(in_advance("extra", 5000))
    subscription = shop.subscribe(plan_id="basic")
    shop.run_until("2025-04-16")
    shop.api.amend(subscription, plan_id="pro", apply_at="now")
    shop.run_until("2025-05-01T00:10Z")
    assert shop.statements(subscription)[1:] == rows("2025-05-01 | fee 5000 | fee -1000, fee 2500 | 6500")


def test_a_downgrade_waits_in_pending_change(shop):
    basic = shop.plan("extra", code="basic")["id"]
    pro = shop.plan("base", minimum_invoice_fee=3000)["id"]
    subscription = shop.subscribe(plan_id="pro")
    shown = shop.api.amend(subscription, plan_id="basic", apply_at="next_period")
    assert (shown["plan_id"], shown["pending_change"]["plan_id"]) == (pro, basic)
    shop.run_until("2025-03-05")
    assert shop.statements(subscription) == rows("""
        2025-02-01 | fee 2000, minimum_invoice_fee 1000 | | 3000
        2025-03-01 | fee 500                            | | 500
    """)


def test_leaving_a_plan_keeps_its_terms(shop):
    shop.plan("base", minimum_invoice_fee=3000)
    shown = shop.api.amend(shop.subscribe(plan_id="pro"), plan_id=None)
    assert (shown["plan_id"], shown["minimum_invoice_fee"], len(shown["products"])) == (None, 3000, 1)


def test_subscriptions_are_listed_by_plan_and_by_product(shop):
    shop.plan("base")
    first, second = shop.subscribe(plan_id="pro"), shop.subscribe("calls", customer="globex")

    def listed(**query):
        return [each["id"] for each in shop.api.get("/v2/subscriptions", **query)["data"]]

    assert (listed(plan_id="pro"), listed(product_id="calls"), listed(plan_id="none")) == (
        [first],
        [second],
        [],
    )


def test_an_archived_plan_is_not_sold_and_its_subscribers_go_on(shop):
    shop.plan("base")
    subscription = shop.subscribe(plan_id="pro")
    shop.api.put("/v1/plans/pro/archive", None)
    assert shop.api.get("/v1/plans")["data"] == []
    refused = shop.api.post("/v2/subscriptions", {"customer_id": "acme", "plan_id": "pro"}, 400)
    assert "archived" in refused["message"]
    shop.reprice({"id": "base", "prices": fee(2100)})
    assert shop.migrate(apply_at="now")["moved"] == 1
    assert terms(shop, subscription) == (2, [2100], [])
    assert shop.api.put("/v1/plans/pro/unarchive", None)["status"] == "active"


def test_nothing_that_is_in_use_can_be_deleted(shop):
    shop.plan("base", discounts=[{"discount_percent": 5, "product_ids": ["extra"]}])
    for product in ("base", "extra"):
        shop.api.delete(f"/v1/products/{product}", status=409)
    subscription = shop.subscribe(plan_id="pro")
    shop.api.delete("/v1/plans/pro", status=409)
    shop.api.delete(f"/v2/subscriptions/{subscription}")
    shop.api.delete("/v1/plans/pro")
    shop.api.delete("/v1/products/base")
    assert shop.plan("calls")["version"] == 1


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"products": [{"id": "nothing"}]}, "nothing"),
        ({"products": [{"id": "base"}, {"id": "base"}]}, "twice"),
        ({"currency": "JPY"}, "JPY"),
        ({"discounts": [{"discount_percent": 101}]}, "at most 100"),
        ({"discounts": [{"discount_percent": 1, "discount_amount": 1}]}, "give one of them"),
        ({"discounts": [{"discount_percent": 1, "product_ids": ["nothing"]}]}, "nothing"),
        ({"discounts": [{"discount_percent": 1}] * 6}, "discounts"),
        ({"minimum_invoice_fee": -1}, "minimum_invoice_fee"),
        (
            {"commitment": {"amount": 5, "interval": {**MONTH, "period": "days"}}},
            "as long as the billing period",
        ),
        ({"products": [{"id": "base", "overage_prices": tiers((None, 1))}]}, "overage_prices"),
        ({"products": [{"id": "calls", "credits_expiration_in_days": 5}]}, "credits_expiration_in_days"),
        ({"products": [{"id": "credits", "credit_count": 5, "overage_prices": fee(1)}]}, "each credit"),
    ],
)
def test_bad_terms_are_refused_with_their_cause(local, fields, cause):
    api = Shop(local).api
    api.customer(currency=None)
    fields = {"name": "Pro", "products": [{"id": "base"}], **fields}
    assert cause in api.post("/v1/plans", fields, 400)["message"]
    assert cause in api.post("/v2/subscriptions", {"customer_id": "acme", **fields}, 400)["message"]
    assert api.get("/v1/plans")["data"] == api.get("/v2/subscriptions")["data"] == []


def test_a_plan_in_another_currency_is_refused(shop):
    shop.plan("base")
    shop.api.customer(currency="USD")
    refused = shop.api.post("/v2/subscriptions", {"customer_id": "acme", "plan_id": "pro"}, 400)
    assert "USD" in refused["message"]
