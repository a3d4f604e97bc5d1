"""Edits, waivers and cancellations beside plans and overall terms, each of which could give a wrong bill."""

import pytest

from tests.support.client import tiers
from tests.support.shop import YEAR, Shop, fee, in_advance

START = {"starts_at": "2025-01-01"}


@pytest.fixture
def shop(local):
    return Shop(local)


def billed(shop):
    return sum(each["amount_excluding_tax"] for each in shop.api.statements())


def test_an_add_on_leaves_the_plans_prices_of_the_other_products(shop):
    shop.plan({"id": "base", "prices": fee(4900)}, {"id": "calls", "prices": tiers((1000, 0), (None, 2))})
    subscription = shop.subscribe(plan_id="pro", **START)
    shop.use("2025-01-10", 1000)
    shop.stack.clock.move_to("2025-01-20")
    shop.api.amend(subscription, "base", "calls", "extra")
    shop.run_until("2025-02-05")
    assert billed(shop) == 4900 + 0 + 194


def test_on_a_plan_null_or_refresh_prices_takes_a_products_own_prices_away(shop):
    shop.plan({"id": "base", "prices": fee(4900)}, {"id": "extra", "prices": fee(900)}, "calls")
    subscription = shop.subscribe(plan_id="pro", **START)
    shop.api.amend(subscription, "base", "extra", {"id": "calls", "min_amount": 7})
    shop.api.amend(
        subscription, {"id": "base", "prices": None}, {"id": "extra", "refresh_prices": True}, "calls"
    )
    shop.run_until("2025-02-05")
    assert billed(shop) == 2000 + 500 + 7


def test_waiving_januarys_usage_does_not_take_februarys_refund(shop):
    subscription = shop.subscribe("calls", in_advance("base", 2000), **START)
    shop.run_until("2025-02-05")
    shop.use("2025-01-10", 8000)
    shop.api.close(subscription, waive_adjustments=True)
    shop.run_until("2025-02-15")
    shop.api.cancel(subscription, cancel_at="2025-02-15", pro_rata=True)
    shop.run_until("2025-03-05")
    assert billed(shop) == 2000 + 1000


@pytest.mark.parametrize(
    "floor",
    [
        {"minimum_invoice_fee": 5000},
        {"commitment": {"amount": 5000, "interval": {"period": "months", "count": 1}}},
    ],
    ids=["minimum", "commitment"],
)
def test_time_that_a_statement_has_billed_bears_no_second_overall_minimum(shop, floor):
    first = shop.subscribe("calls", **floor, **START)
    shop.use("2025-01-10", 8000)
    shop.run_until("2025-02-05")
    shop.api.delete(f"/v2/subscriptions/{first}")
    shop.api.post(
        "/v2/subscriptions", {"customer_id": "acme", "products": [{"id": "calls"}], **floor, **START}
    )
    shop.run_until("2025-02-10")
    assert billed(shop) == 8000


def test_fees_that_are_not_refunded_count_towards_the_commitment(shop):
    commitment = {"amount": 12_000, "interval": YEAR}
    subscription = shop.subscribe("base", commitment=commitment, adjust_closed_periods=False, **START)
    shop.run_until("2025-05-05")
    shop.api.cancel(subscription, cancel_at="2025-02-01")
    shop.run_until("2025-05-15")
    assert billed(shop) == 12_000


def test_closed_minimums_are_not_adjusted_if_adjusting_is_off(shop):
    subscription = shop.subscribe("base", minimum_invoice_fee=5000, adjust_closed_periods=False, **START)
    shop.run_until("2025-05-05")
    shop.api.cancel(subscription, cancel_at="2025-02-01")
    shop.api.close(subscription)
    assert billed(shop) == 4 * 5000


def test_waived_differences_that_cancel_out_stay_waived(shop):
    discounts = [{"discount_percent": 50, "product_ids": ["storage"]}]
    subscription = shop.subscribe("calls", "storage", discounts=discounts, **START)
    shop.use("2025-01-10", 1000)
    shop.run_until("2025-02-05")
    shop.api.erase("1")
    shop.use("2025-01-11", 1000, "storage")
    shop.api.close(subscription, waive_adjustments=True)
    shop.run_until("2025-03-05")
    assert billed(shop) == 1000
