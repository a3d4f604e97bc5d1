"""Bills with discounts, minimums, commitments and overage that a customer or a seller would dispute."""

import pytest

from meterline.metering.meters import Meter
from tests.support.client import event, tiers
from tests.support.money.laws import fee
from tests.support.naive import accountant

MONTH, QUARTER, YEAR = ({"period": each, "count": 1} for each in ("months", "quarters", "years"))


@pytest.fixture
def stack(local):
    return local


@pytest.fixture
def api(stack):
    stack.clock.move_to("2025-01-01T00:00Z")
    stack.api.customer()
    return stack.api


def flat(api, amount, interval=MONTH, **terms):
    product = api.product(None, fee(amount), type="flat_fee")
    return {"id": product, "prices": fee(amount), "payment_interval": interval, **terms}


def subscribe(api, *products, **terms):
    fields = {"customer_id": "acme", "starts_at": "2025-01-01", "products": products, **terms}
    return api.post("/v2/subscriptions", fields)["id"]


def billed(stack, subscription, *days):
    """What closing on each of the days comes to."""
    amounts = []
    for day in days:
        stack.clock.move_to(f"2025-{day}T01:00Z")
        statements = stack.api.close(subscription)
        for each in statements:
            accountant.check_statement(each)
        amounts.append(sum(each["amount_excluding_tax"] for each in statements))
    return amounts


def test_a_discount_that_is_put_before_another_acts_beside_it(stack, api):
    half, fixed = {"discount_percent": 50}, {"discount_amount": 100}
    subscription = subscribe(api, flat(api, 1000), discounts=[half])
    api.amend(subscription, discounts=[fixed, half])
    assert billed(stack, subscription, "02-01") == [450]


def test_a_minimum_that_is_put_off_does_not_hold_from_its_first_date(stack, api):
    subscription = subscribe(api, flat(api, 1000))
    api.amend(subscription, minimum_invoice_fee=5000, apply_at="2025-02-01")
    api.amend(subscription, minimum_invoice_fee=5000, apply_at="2025-03-01")
    assert billed(stack, subscription, "02-01", "03-01", "04-01") == [1000, 1000, 5000]


def test_a_change_of_interval_that_is_put_off_leaves_the_billing_period_until_then(stack, api):
    monthly = flat(api, 1000)
    subscription = subscribe(api, monthly, discounts=[{"discount_amount": 100}])
    for day in ("2025-02-01", "2025-07-01"):
        api.amend(subscription, {**monthly, "payment_interval": YEAR}, apply_at=day)
    assert billed(stack, subscription, "02-01", "03-01", "04-01") == [900, 900, 900]


def test_a_first_discount_does_not_reach_back_past_a_change_of_interval(stack, api):
    monthly = flat(api, 1000)
    subscription = subscribe(api, monthly)
    api.amend(subscription, {**monthly, "payment_interval": YEAR}, apply_at="2025-03-01")
    assert billed(stack, subscription, "03-05") == [2000]
    api.amend(subscription, discounts=[{"discount_percent": 50}])
    assert billed(stack, subscription, "03-06") == [0]


def test_a_commitment_that_was_taken_away_is_due_for_its_time_at_the_end_of_its_term(stack, api):
    subscription = subscribe(api, flat(api, 1000), commitment={"amount": 9000, "interval": QUARTER})
    api.amend(subscription, commitment=None, apply_at="2025-02-01")
    assert billed(stack, subscription, "02-01", "03-01", "04-01") == [1000, 1000, 1000 + 3100 - 1000]


def test_a_long_fee_counts_towards_the_commitment_after_a_cancellation_in_its_closed_period(stack, api):
    products = flat(api, 100), flat(api, 6000, QUARTER)
    subscription = subscribe(api, *products, commitment={"amount": 10_000, "interval": YEAR})
    assert billed(stack, subscription, "04-01") == [6300]
    api.cancel(subscription, cancel_at="2025-01-20")
    assert billed(stack, subscription, "04-02") == [10_000 - 6300]


def test_overage_that_is_brought_back_to_zero_does_not_bill_a_prepaid_fee_again(stack, api):
    product = api.product(None, type="credit", credit_aggregators=[{"aggregator_id": api.aggregator()}])
    terms = {"id": product, "credit_count": 10, "prices": fee(3100), "payment_schedule": "start"}
    subscription = subscribe(api, {**terms, "overage_prices": tiers((None, 1))})
    cheaper = tiers((10, 100), (None, 1), type="bulk")
    api.amend(subscription, {**terms, "overage_prices": cheaper}, apply_at="2025-01-16")
    api.send(event("a", "2025-01-10T00:00Z", v=20), event("b", "2025-01-20T00:00Z", v=5))
    assert billed(stack, subscription, "02-01", "02-02") == [6200, 0]


def test_a_fee_that_joined_a_prepaid_period_at_no_cost_can_be_billed_afterwards(stack, api):
    base, add_on = flat(api, 1000, payment_schedule="start"), flat(api, 3100, payment_schedule="start")
    free = {"discount_percent": 100, "product_ids": [add_on["id"]]}
    subscription = subscribe(api, base, discounts=[free])
    api.amend(subscription, base, add_on, apply_at="2025-01-11")
    assert billed(stack, subscription, "01-12") == [1000]
    api.amend(subscription, base, {**add_on, "payment_schedule": "end"}, discounts=[])
    assert billed(stack, subscription, "02-01") == [2100 + 1000]


def test_a_discount_leaves_room_for_a_negative_piece_in_a_later_billing_period(stack, api):
    bulk = tiers((10, 100), (None, 10), type="bulk")
    usage = {"id": api.product(api.aggregator(), bulk), "prices": bulk, "payment_interval": QUARTER}
    free = flat(api, 0)
    subscription = subscribe(api, free, usage, discounts=[{"discount_percent": 100}])
    api.amend(subscription, free, {**usage, "max_amount": 10**6}, apply_at="2025-01-20")
    api.send(event("a", "2025-01-10T00:00Z", v=10))
    assert billed(stack, subscription, "04-01") == [0]
    api.send(event("b", "2025-03-10T00:00Z", v=1))
    assert billed(stack, subscription, "04-02") == [0]
    api.erase("b")
    assert billed(stack, subscription, "04-03") == [0]


def test_the_meters_of_two_closed_periods_can_be_compared():
    assert Meter(operation="sum", property="v").kept == Meter(operation="sum", property="v").kept
