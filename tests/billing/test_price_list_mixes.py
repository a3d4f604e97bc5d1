"""Price lists together with trials, mixed intervals, waiving and deleting."""

import pytest

from meterline.billing.rating import overage
from tests.support.client import event, tiers
from tests.support.shop import YEAR, Shop, fee, in_advance, rows

START = {"starts_at": "2025-01-01"}
DAY = {"period": "days", "count": 1}


@pytest.fixture
def shop(stack):
    return Shop(stack)


def yearly(product, amount=None, **terms):
    return in_advance(product, amount, payment_interval=YEAR, **terms)


def credits(count=1000, amount=2000, id="credits", **terms):
    return {
        "id": id,
        "credit_count": count,
        "prices": fee(amount),
        "overage_prices": tiers((None, 3)),
        **terms,
    }


def billed(shop, subscription, type=None):
    statements = shop.api.statements(subscription_id=subscription)
    rows = (row for each in statements for row in (*each["lines"], *each["adjustments"]))
    return sum(
        row["amount_excluding_tax"] for row in rows if type in (None, row["type"]) and not row.get("waived")
    )


def add_seats(shop, numbers, day):
    for each in numbers:
        shop.api.send(event(f"s{each}", f"{day}T00:00:00Z", "acme", "seat"))


def another(shop, *products):
    return shop.api.post("/v2/subscriptions", {"customer_id": "acme", "products": list(products)})["id"]


def second_credit_product(shop):
    shop.api.product(
        None, fee(1), type="credit", code="other", credit_aggregators=[{"aggregator_id": "calls"}]
    )


@pytest.mark.parametrize(
    ("name", "yearly_terms", "monthly_terms"),
    [
        ("minimum_invoice_fee", 120_000, 10_000),
        ("discounts", [{"discount_amount": 1200}], [{"discount_amount": 100}]),
    ],
)
def test_a_monthly_add_on_does_not_make_a_yearly_amount_monthly(shop, name, yearly_terms, monthly_terms):
    sub = shop.subscribe(yearly("base", 100_000), **{name: yearly_terms}, **START)
    shop.run_until("2025-07-01")
    products = yearly("base", 100_000), "extra"
    assert shop.api.amend(sub, *products, apply_at="now", status=400)["message"].startswith(name)
    shop.api.amend(sub, *products, apply_at="now", **{name: monthly_terms})
    shop.api.amend(sub, *products, "calls")


def test_an_upgrade_to_another_credit_product_keeps_rolled_over_credits(shop):
    second_credit_product(shop)
    sub = shop.subscribe(credits(credits_expiration_in_days=365), **START)
    shop.run_until("2025-04-10")
    assert shop.balance() == 4000
    shop.api.amend(sub, credits(1500, 3000, "other", credits_expiration_in_days=365), apply_at="next_period")
    shop.run_until("2025-05-02")
    assert shop.balance() == 4000


def test_leaving_credits_that_roll_over_behind_is_warned_of(shop):
    sub = shop.subscribe(credits(credits_expiration_in_days=90), **START)
    assert shop.api.amend(sub, credits(500, credits_expiration_in_days=90))["warnings"] == []
    (warning,) = shop.api.amend(sub, "calls", apply_at="next_period")["warnings"]
    assert "rolled over" in warning


def test_a_migration_at_next_period_does_not_cut_the_year_that_follows_a_trial(shop):
    shop.plan(in_advance("base", 0), code="free")
    shop.plan(yearly("base", 36_500))
    sub = shop.subscribe(plan_id="free", **START)
    shop.api.amend(sub, plan_id="pro", apply_at="2025-01-15")
    shop.run_until("2025-01-05")
    shop.reprice(yearly("base", 73_000))
    shop.migrate()
    shop.run_until("2025-01-16")
    invoiced = billed(shop, sub)
    shop.run_until("2025-12-30")
    shop.api.close(sub)
    assert billed(shop, sub) == invoiced


def test_a_trial_at_100_percent_off_ends_for_usage_too(shop):
    shop.plan("calls", code="trial", discounts=[{"discount_percent": 100}])
    shop.plan("calls")
    sub = shop.subscribe(plan_id="trial", **START)
    shop.api.amend(sub, plan_id="pro", apply_at="2025-01-15")
    shop.use("2025-01-20", 5000)
    shop.run_until("2025-02-05")
    assert billed(shop, sub) == 5000


def test_an_edit_during_a_trial_does_not_leave_the_paid_plan_at_the_free_price(shop):
    shop.plan(in_advance("base", 0), code="free")
    shop.plan(in_advance("base", 3100))
    sub = shop.subscribe(plan_id="free", **START)
    shop.api.amend(sub, plan_id="pro", apply_at="2025-01-15")
    shop.api.amend(sub, in_advance("base", 0), "extra", apply_at="2025-01-10", status=409)
    shop.api.amend(sub, in_advance("base", 0), "extra", apply_at="now")
    shop.run_until("2025-02-05")
    assert shop.statements(sub)[-1][1] == "fee 500, fee 3100"


def test_dropping_a_waiting_downgrade_drops_its_plan_too(shop):
    shop.plan(credits(3000, 5000), code="big")
    shop.plan(credits(1000, 2000), code="small")
    sub = shop.subscribe(plan_id="big", **START)
    shop.run_until("2025-01-10")
    shop.api.amend(sub, plan_id="small")
    now = shop.api.amend(sub, pending_change=None)
    assert now["products"][0]["credit_count"] == 3000
    assert now["own_terms"] == ["products"]


def test_seats_in_advance_are_billed_at_the_start_of_a_replacing_subscription(shop):
    add_seats(shop, range(3), "2025-01-01")
    seats = yearly("seats", prices=tiers((None, 36_500)))
    old = shop.subscribe(seats, **START)
    shop.run_until("2025-01-10")
    shop.api.cancel(old, pro_rata=True)
    new = another(shop, seats)
    for day in ("2025-01-10T00:10Z", "2025-01-20", "2025-12-30"):
        shop.run_until(day)
    assert billed(shop, old) == 2700
    assert billed(shop, new) == 109_500


def test_seats_that_are_billed_ahead_are_cancelled_before_they_are_deleted(shop):
    add_seats(shop, range(3), "2025-01-01")
    old = shop.subscribe(yearly("seats", prices=tiers((None, 12_000))), **START)
    shop.run_until("2025-02-01")
    shop.api.delete(f"/v2/subscriptions/{old}", status=409)
    shop.api.cancel(old)
    shop.api.close(old)
    shop.api.delete(f"/v2/subscriptions/{old}")
    add_seats(shop, range(3, 50), "2025-02-01")
    new = another(shop, in_advance("seats"))
    shop.run_until("2025-02-10")
    assert billed(shop, new) == 50_000


def test_an_upgrade_does_not_put_a_minimum_on_a_closed_month(shop):
    sub = shop.subscribe(yearly("base", 36_500), "calls", minimum_invoice_fee=10_000, **START)
    shop.run_until("2025-02-10")
    shop.api.amend(sub, yearly("base", 73_000), "calls", apply_at="2025-02-10")
    shop.run_until("2025-03-05")
    assert shop.statements(sub)[-1][1:3] == ["usage 0, minimum_invoice_fee 10000", "fee -32500, fee 65000"]


def test_the_preview_of_that_upgrade_is_what_closing_bills(shop):
    terms = {"minimum_invoice_fee": 10_000, **START}
    subs = [shop.subscribe(yearly("base", 36_500), "calls", customer=each, **terms) for each in "ab"]
    shop.run_until("2025-02-10")
    changes = {"products": [yearly("base", 73_000), {"id": "calls"}], "apply_at": "2025-02-10"}
    preview = shop.api.post(f"/v2/subscriptions/{subs[0]}/preview", {"changes": changes}, 200)
    shop.api.put(f"/v2/subscriptions/{subs[0]}", changes)
    shop.run_until("2025-03-05")
    assert preview["difference"] == billed(shop, subs[0]) - billed(shop, subs[1])


def test_a_fixed_discount_for_one_period_is_given_once(shop):
    base = {"id": "base", "prices": fee(12_000), "payment_interval": YEAR}
    sub = shop.subscribe(base, "calls", discounts=[{"discount_amount": 1000, "periods": 1}], **START)
    shop.use("2025-01-10", 5000)
    shop.run_until("2026-01-05")
    assert billed(shop, sub, "discount") == -1000


def test_waiving_an_erasure_does_not_waive_an_upgrade(shop):
    sub = shop.subscribe(in_advance("base", 2800), "calls", **START)
    shop.use("2025-01-10", 100)
    shop.run_until("2025-02-08")
    shop.api.amend(sub, in_advance("base", 28_000), "calls", apply_at="2025-02-08")
    shop.api.erase("1")
    shop.api.close(sub, waive_adjustments=True)
    shop.run_until("2025-03-05")
    assert billed(shop, sub, "fee") == 2800 + 700 + 21_000 + 28_000


def test_a_dry_run_does_not_bring_back_an_expired_discount(shop):
    shop.plan(in_advance("base", 3100), discounts=[{"discount_percent": 50, "periods": 3}])
    shop.subscribe(plan_id="pro", **START)
    shop.run_until("2025-06-10")
    shop.reprice(yearly("base", 36_500))
    assert shop.migrate(dry_run=True)["candidate_amount"] == 36_500


def test_a_cancellation_today_can_be_previewed(shop):
    daily = (
        {"id": each, "payment_interval": DAY, "prices": tiers((None, 1))} for each in ("calls", "storage")
    )
    sub = shop.subscribe(yearly("base", 36_500), *daily, **START)
    shop.stack.clock.move_to("2025-08-01")
    assert shop.api.post(f"/v2/subscriptions/{sub}/preview", {"cancellation": {}}, 200)["difference"] == 0


def test_a_backlog_of_daily_overage_in_advance_recounts_each_period_a_few_times(local, monkeypatch):
    shop, recounted, bills = Shop(local, "2025-02-10"), [], overage.overage_bills
    sub = shop.subscribe(credits(payment_interval=DAY, payment_schedule="start"), **START)
    monkeypatch.setattr(overage, "overage_bills", lambda *given: recounted.extend(given[-1]) or bills(*given))
    assert len(shop.api.close(sub)) == 41
    assert 40 <= len(recounted) < 4 * 40


def test_a_discount_that_ends_in_mid_period_cuts_the_billing_period_alone(shop):
    free = [{"discount_percent": 100, "product_ids": ["calls", "extra"]}]
    sub = shop.subscribe(yearly("base", 36_500), in_advance("extra", 3100), "calls", discounts=free, **START)
    shop.api.amend(sub, discounts=[], apply_at="2025-01-15")
    shop.use("2025-01-10", 700)
    shop.use("2025-01-20", 5000)
    shop.run_until("2025-02-05")
    assert shop.statements(sub) == rows("""
        2025-01-01 | fee 36500, fee 3100, discount -3100 | | 36500
        2025-02-01 | usage 700, usage 5000, fee 3100, discount -700 | fee -1700, fee 1700, discount 1700|9800
    """)
