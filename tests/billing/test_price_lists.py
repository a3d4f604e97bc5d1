"""Common price lists, and other systems' figures, run to their statements.

A row is a statement: its period's end | its lines | its adjustments | its total with tax.
"""

from decimal import Decimal

import pytest

from tests.support.audits import audit
from tests.support.client import event, tiers
from tests.support.shop import YEAR, Shop, fee, in_advance, rows


@pytest.fixture
def shop(stack):
    yield Shop(stack)
    assert audit(stack) == []


def test_a_fee_in_advance_with_included_usage(shop):
    tokens = [*tiers((10**6, 0)), *tiers((None, 2), unit_count=1000)]
    shop.plan(in_advance("base", 4900), {"id": "calls", "prices": tokens})
    subscription = shop.subscribe(plan_id="pro")
    shop.run_until("2025-01-01T00:10Z")
    assert shop.statements(subscription) == rows("2025-01-01 | fee 4900 | | 4900")
    shop.use("2025-01-20", 1_500_000)
    shop.use("2025-02-20", 900_000)
    shop.run_until("2025-03-05")
    assert shop.statements(subscription) == rows("""
        2025-01-01 | fee 4900             | | 4900
        2025-02-01 | usage 1000, fee 4900 | | 5900
        2025-03-01 | usage 0, fee 4900    | | 4900
    """)


def test_each_events_own_cost_with_a_markup(shop):
    subscription = shop.subscribe({"id": "calls", "prices": tiers((None, Decimal("1.2")))})
    for cost in ("0.4", "999.6", "250"):
        shop.use("2025-01-20", Decimal(cost))
    shop.run_until("2025-02-05")
    assert shop.statements(subscription) == rows("2025-02-01 | usage 1500 | | 1500")


def test_a_yearly_commitment_over_several_products(shop):
    subscription = shop.subscribe("calls", "storage", commitment={"amount": 1_200_000, "interval": YEAR})
    for month in range(1, 13):
        shop.use(f"2025-{month:02}-10", 50_000)
        shop.use(f"2025-{month:02}-10", 30_000, "storage")
    shop.run_until("2026-01-05")
    shop.use("2025-03-11", 10_000)
    shop.run_until("2026-02-05")
    statements = shop.statements(subscription)
    assert [each[1:] for each in statements[:11]] == rows("usage 50000, usage 30000 | | 80000") * 11
    assert statements[11:] == rows("""
        2026-01-01 | usage 50000, usage 30000, commitment 240000 |                                | 320000
        2026-02-01 | usage 0, usage 0                            | usage 10000, commitment -10000 | 0
    """)


def test_a_monthly_minimum_over_all_products(shop):
    subscription = shop.subscribe({"id": "base", "prices": fee(5000)}, "calls", minimum_invoice_fee=10_000)
    shop.use("2025-01-20", 3000)
    shop.use("2025-02-20", 8000)
    shop.run_until("2025-02-05")
    shop.use("2025-01-21", 2500)
    shop.run_until("2025-03-05")
    assert shop.statements(subscription) == rows("""
        2025-02-01 | fee 5000, usage 3000, minimum_invoice_fee 2000 | | 10000
        2025-03-01 | fee 5000, usage 8000 | usage 2500, minimum_invoice_fee -2000 | 13500
    """)


def test_a_fifth_off_for_three_months(shop):
    subscription = shop.subscribe("base", "calls", discounts=[{"discount_percent": 20, "periods": 3}])
    shop.run_until("2025-04-05")
    shop.use("2025-03-20", 1000)
    shop.use("2025-04-20", 1000)
    shop.run_until("2025-05-05")
    assert shop.statements(subscription) == rows("""
        2025-02-01 | fee 2000, usage 0, discount -400 |                           | 1600
        2025-03-01 | fee 2000, usage 0, discount -400 |                           | 1600
        2025-04-01 | fee 2000, usage 0, discount -400 |                           | 1600
        2025-05-01 | fee 2000, usage 1000             | usage 1000, discount -200 | 3800
    """)


def test_three_months_off_a_fee_in_advance_are_three_fees(shop):
    subscription = shop.subscribe(in_advance("base"), discounts=[{"discount_percent": 20, "periods": 3}])
    shop.run_until("2025-04-01T00:10Z")
    assert shop.statements(subscription) == rows("""
        2025-01-01 | fee 2000, discount -400 | | 1600
        2025-02-01 | fee 2000, discount -400 | | 1600
        2025-03-01 | fee 2000, discount -400 | | 1600
        2025-04-01 | fee 2000                | | 2000
    """)


def test_monthly_credits_with_overage_in_money(shop):
    subscription = shop.subscribe({"id": "credits", "credit_count": 1, "overage_prices": tiers((None, 100))})
    shop.stack.clock.move_to("2025-01-03")
    shop.api.post("/v1/events/spend", event("spent", "2025-01-02", v=4))
    assert shop.balance() == 0
    shop.run_until("2025-02-05")
    assert shop.statements(subscription) == rows("2025-02-01 | credits 2000, overage 300 | | 2300")
    assert shop.balance() == 1


def test_seats_in_advance_with_additions_prorated(shop):
    shop.api.send(*(event(each, "2024-12-01", event_type="seat") for each in "abc"))
    shop.stack.clock.move_to("2025-04-01")
    subscription = shop.subscribe(in_advance("seats", calculation_method="pro_rata"))
    shop.run_until("2025-04-16")
    shop.api.send(event("d", "2025-04-16", event_type="seat"))
    shop.run_until("2025-05-05")
    assert shop.statements(subscription) == rows("""
        2025-04-01 | seats 3000 |           | 3000
        2025-05-01 | seats 4000 | seats 500 | 4500
    """)


def test_a_plans_price_rises_next_month(shop):
    shop.plan(in_advance("base", 4995))
    subscription = shop.subscribe(plan_id="pro")
    shop.run_until("2025-04-10")
    shop.reprice(in_advance("base", 5995))
    assert shop.migrate()["moved"] == 1
    shop.run_until("2025-05-01T00:10Z")
    assert shop.statements(subscription) == rows("""
        2025-01-01 | fee 4995 | | 4995
        2025-02-01 | fee 4995 | | 4995
        2025-03-01 | fee 4995 | | 4995
        2025-04-01 | fee 4995 | | 4995
        2025-05-01 | fee 5995 | | 5995
    """)


def test_a_price_of_ones_own_outlasts_a_rise_of_the_plans(shop):
    shop.plan({"id": "base", "prices": fee(5000)})
    first = shop.subscribe(plan_id="pro")
    second = shop.subscribe({"id": "base", "prices": fee(4000)}, plan_id="pro", customer="globex")
    shop.reprice({"id": "base", "prices": fee(6000)})
    assert [each["subscription_id"] for each in shop.migrate()["skipped"]] == [second]
    shop.run_until("2025-03-05")
    assert shop.statements(first)[1:] == rows("2025-03-01 | fee 6000 | | 6000")
    assert shop.statements(second)[1:] == rows("2025-03-01 | fee 4000 | | 4000")


def test_unused_credits_roll_over_for_one_more_month(shop):
    shop.subscribe({"id": "credits", "credit_count": 100, "credits_expiration_in_days": 59})
    shop.use("2025-01-20", 30)
    shop.use("2025-02-20", 50)
    shop.run_until("2025-03-05")
    days = ("2025-01-31", "2025-02-01", "2025-02-28", "2025-03-01")
    assert [shop.balance(at=f"{each}T12:00Z") for each in days] == [70, 170, 120, 200]


def test_more_is_included_from_the_middle_of_a_period(shop):
    shop.plan({"id": "calls", "prices": tiers((10, 0), (None, 100))})
    subscriptions = {name: shop.subscribe(plan_id="pro", customer=name) for name in "AB"}
    shop.use("2025-01-05", 5, customer="A")
    shop.use("2025-01-05", 20, customer="B")
    shop.stack.clock.move_to("2025-01-15")
    shop.reprice({"id": "calls", "prices": tiers((20, 0), (None, 200))})
    assert shop.migrate(apply_at="now")["moved"] == 2
    owed = []
    for name, units in [("A", 15), ("A", 1), ("B", 0), ("B", 1)]:
        shop.use("2025-01-20", units, customer=name)
        owed.append(shop.api.charges(subscriptions[name], "2025-01-20")["total_amount"])
    assert owed == [0, 200, 1000, 1200]


def test_a_short_first_period_in_advance_that_is_cancelled_pro_rata(stack):
    shop = Shop(stack, "2023-02-08")
    subscription = shop.subscribe(in_advance("base", 5000), tax=20, billing_cycle_alignment="calendar_period")
    shop.run_until("2023-02-09")
    shop.api.cancel(subscription, pro_rata=True)
    shop.run_until("2023-02-14")
    assert shop.statements(subscription) == rows("""
        2023-02-08 | fee 3750 |           | 4500
        2023-02-08 |          | fee -3571 | -4285
    """)
    assert shop.api.statements()[-1]["tax_amount"] == -714


def test_an_upgrade_with_half_of_a_prepaid_period_left(shop):
    shop.stack.clock.move_to("2025-04-01")
    subscription = shop.subscribe(in_advance("base", 2000))
    shop.run_until("2025-04-16")
    shop.api.amend(subscription, in_advance("base", 5000), apply_at="now")
    shop.api.close(subscription)
    shop.run_until("2025-05-01T00:10Z")
    assert shop.statements(subscription) == rows("""
        2025-04-01 | fee 2000 |                     | 2000
        2025-04-01 |          | fee -1000, fee 2500 | 1500
        2025-05-01 | fee 5000 |                     | 5000
    """)


@pytest.mark.parametrize(
    ("discounts", "expected"),
    [
        (
            [{"discount_percent": 25, "product_ids": ["calls"]}, {"discount_amount": 1000}],
            "fee 2000, usage 8000, discount -2000, discount -1000 | | 7578",
        ),
        ([{"discount_percent": 10}] * 2, "fee 2000, usage 8000, discount -1000, discount -900 | | 8768"),
        ([{"discount_amount": 6000}] * 3, "fee 2000, usage 8000, discount -6000, discount -4000 | | 0"),
    ],
)
def test_each_discount_acts_on_what_the_one_before_left(shop, discounts, expected):
    subscription = shop.subscribe("base", "calls", tax=Decimal("8.25"), discounts=discounts)
    shop.use("2025-01-20", 8000)
    shop.run_until("2025-02-05")
    assert shop.statements(subscription) == rows(f"2025-02-01 | {expected}")


def test_charges_and_previews_show_each_step_and_an_events_price_does_not(shop):
    terms = {"discounts": [{"discount_percent": 50}], "minimum_invoice_fee": 3000}
    subscription = shop.subscribe("base", "calls", **terms)
    quote = shop.api.price(event("priced", "2025-01-02", v=1000))
    assert [each["amount_excluding_tax"] for each in quote["result"]] == [1000]
    lines = [(each["type"], each["amount_excluding_tax"]) for each in shop.api.charges(subscription)["lines"]]
    assert lines == [("fee", 2000), ("usage", 1000), ("discount", -1500), ("minimum_invoice_fee", 1500)]
    change = {"changes": {"minimum_invoice_fee": None}}
    assert shop.api.post(f"/v2/subscriptions/{subscription}/preview", change, 200)["difference"] == -1500
    shop.stack.clock.move_to("2025-02-02")
    (upcoming,) = shop.api.get(f"/v1/subscriptions/{subscription}/upcoming-statements")["statements"]
    assert [(each["type"], each["amount_excluding_tax"]) for each in upcoming["lines"]] == lines
