"""Subscriptions with a long past of short credit periods. The clock stands on 15 June 2025."""

from datetime import date
from random import Random

import pytest

from meterline.base.clock import DAY
from meterline.base.values.instants import iso, parse
from meterline.billing.credits import balances, grants, subscriptions
from tests.support.audits import audit
from tests.support.client import event
from tests.support.credits import Prepaid, left, messages
from tests.support.work import WorkingStack

DAILY = {
    "credit_count": 10,
    "payment_interval": {"period": "days"},
    "prices": [{"type": "fee", "amount": 100}],
}
SINCE_2013 = (date(2025, 6, 15) - date(2013, 1, 1)).days + 1


def subscribe(api, prepaids, starts_at, status=201, **fields):
    products = [{"id": each.product, **DAILY} for each in prepaids]
    body = {"customer_id": "acme", "starts_at": starts_at, "products": products, **fields}
    reply = api.post("/v2/subscriptions", body, status)
    return reply["id"] if status == 201 else reply["message"]


def delete(api, subscription):
    api.delete(f"/v2/subscriptions/{subscription}")


def history(prepaid, **query):
    reply = prepaid.api.get(f"{prepaid.path}/transactions", **query)
    shown = [(each["type"], each["credit_count"], each["balance_after"]) for each in reply["data"]]
    return reply["meta"]["total"], shown


def without_limits(patch):
    for name in ("MAX_OF_PRODUCT", "MAX_OF_CUSTOMER"):
        patch.setattr(subscriptions, name, 10**9)


def test_seven_daily_products_from_2013_work_up_to_a_statement_and_can_be_deleted(local):
    api = local.api
    prepaids = [Prepaid(api, opened=False) for _ in range(7)]
    subscription = subscribe(api, prepaids, "2013-01-01")
    assert left(prepaids[0].spend("a", 4)) == [6] * 7
    listed = api.get("/v1/customers/acme/credits")["data"]
    assert [(each["current_balance"], len(each["grants"])) for each in listed] == [(6, 10_000 // 7 + 1)] * 7
    assert len(prepaids[0].read()["grants"]) == SINCE_2013
    newest = [("usage", 4, 6), ("topup", 10, 10), ("expiration", 10, 0)]
    assert history(prepaids[0], take=3) == (2 * SINCE_2013, newest)
    assert api.close(subscription, until="2013-01-02")[0]["total_amount"] == 700
    delete(api, subscription)
    assert prepaids[6].read(at="2014-02-03T12:00")["current_balance"] == 10
    api.delete("/v1/customers/acme")


def test_a_deleted_subscriptions_long_past_still_pays_for_its_usage_and_can_be_changed(stack, api):
    prepaid = Prepaid(api, opened=False)
    subscription = subscribe(api, [prepaid], "2023-06-01T09:30", timezone="Europe/Paris")
    api.send(event("a", "2025-06-01T12:00Z", v=25))
    before = prepaid.read(at="2025-06-03T12:00Z")
    delete(api, subscription)
    after = prepaid.read(at="2025-06-03T12:00Z")
    assert (after["grants"], after["current_balance"], prepaid.balance()) == (before["grants"], 5, 0)

    api.call(
        "PATCH", f"{prepaid.path}/transactions/{before['grants'][5]['id']}", {"expires_at": None}, status=200
    )
    after = prepaid.read(at="2025-06-03T12:00Z")
    assert [each["id"] for each in after["grants"]] == [each["id"] for each in before["grants"]]
    assert (after["current_balance"], audit(stack)) == (10, [])


@pytest.mark.soak
def test_many_deleted_subscriptions_leave_room_for_top_ups(local):
    prepaid = Prepaid(local.api, opened=False)
    for _ in range(40):
        delete(local.api, subscribe(local.api, [prepaid], "2024-06-15"))
    prepaid.top_up(7)
    assert (prepaid.read(at="2025-01-01")["current_balance"], prepaid.balance()) == (400, 7)


def test_a_wallet_that_format_2_has_filled_does_not_stop_a_deletion(local, monkeypatch):
    api = local.api
    prepaids = [Prepaid(api, opened=False) for _ in range(3)]
    subscription = subscribe(api, prepaids, "2013-01-01")
    with monkeypatch.context() as earlier:
        earlier.setattr(subscriptions, "_MAX_IN_WALLET", 10**9)
        api.delete(f"/v2/subscriptions/{subscription}", status=400)
    delete(api, subscription)
    assert [history(each, take=0, type="topup")[0] for each in prepaids] == [SINCE_2013] * 3


def test_a_customer_that_is_past_the_limits_can_spend_cancel_and_delete(monkeypatch):
    stack = WorkingStack()
    api, prepaid = stack.api, Prepaid(stack.api, opened=False)
    with monkeypatch.context() as earlier:
        without_limits(earlier)
        made = [subscribe(api, [prepaid], f"2013-01-01T00:{minute:02}") for minute in range(20)]
    assert left(prepaid.spend("a", 1)) == [199]
    assert history(prepaid, take=1, type="topup") == (20 * SINCE_2013, [("topup", 10, 200)])
    assert len(prepaid.read()["grants"]) == balances.MAX_EXPIRED_SHOWN + 20
    api.amend(made[0], name="Renamed")
    api.cancel(made[0], cancel_at="2026-01-01")
    api.post(f"/v1/subscriptions/{made[0]}/reinstate", status=400)
    for each in made:
        delete(api, each)
    api.delete("/v1/customers/acme")


def test_the_limit_counts_the_years_to_come_and_what_has_been_deleted(local):
    api, prepaid = local.api, Prepaid(local.api, opened=False)
    assert "25,000 allowances" in subscribe(api, [prepaid], "1900-01-01", 400)
    delete(api, subscribe(api, [prepaid], "1975-01-01"))
    subscribe(api, [prepaid], "2025-06-15")
    assert "25,000 allowances" in subscribe(api, [prepaid], "2025-06-15", 400)
    ending = subscribe(api, [prepaid], "2025-06-15", cancel_at="2026-06-15")
    api.amend(ending, cancel_at=None, status=400)
    api.cancel(ending, cancel_at="2035-01-01", status=400)
    local.clock.move_to("2045-06-15T12:00Z")
    assert left(prepaid.spend("a", 1, at="2045-06-15T12:00Z")) == [9]


def test_an_edit_that_lengthens_the_past_is_held_to_the_limit(local):
    api, prepaid = local.api, Prepaid(local.api, opened=False)
    monthly = {**DAILY, "payment_interval": {"period": "months"}}
    subscription = api.subscribe(prepaid.product, starts_at="1950-01-01", **monthly)
    daily = {"id": prepaid.product, **DAILY}
    assert "25,000" in api.amend(subscription, daily, apply_at="1950-02-01", status=400)["message"]
    api.amend(subscription, daily, apply_at="2020-01-01")


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_OF_CUSTOMER", 10_000, "10,000 allowances in"), ("MAX_BALANCES", 2, "2 balances")],
)
def test_all_of_a_customers_products_share_a_limit(local, monkeypatch, limit, value, cause):
    monkeypatch.setattr(subscriptions, limit, value)
    *two, third = (Prepaid(local.api, opened=False) for _ in range(3))
    subscribe(local.api, two, "2025-06-01")
    assert cause in subscribe(local.api, [third], "2025-06-01", 400)


def test_the_most_terms_that_deleted_subscriptions_may_leave_are_refused_when_made(local, monkeypatch):
    monkeypatch.setattr(subscriptions, "MAX_TERMS", 2)
    prepaid = Prepaid(local.api, opened=False)
    for _ in range(2):
        delete(local.api, subscribe(local.api, [prepaid], "2023-01-01"))
    assert "2 sets of terms" in subscribe(local.api, [prepaid], "2025-06-01", 400)


def test_an_allowance_with_the_most_digits_can_be_weighted(local):
    prepaid, most = Prepaid(local.api, opened=False), 10**38 - 1
    fields = {"billing_cycle_alignment": "calendar_period", "starts_at": "2025-01-01T00:00:00.000001Z"}
    products = [
        {**DAILY, "id": prepaid.product, "credit_count": most, "payment_interval": {"period": "years"}}
    ]
    local.api.post("/v2/subscriptions", {"customer_id": "acme", "products": products, **fields})
    assert prepaid.balance() == most


def test_an_empty_balance_is_announced_after_a_long_idle_past(local):
    local.api.listen()
    subscribe(local.api, [Prepaid(local.api, opened=False)], "2013-01-01")
    local.api.send(event("a", "2025-06-15T09:00Z", v=10))
    assert messages(local) == [[], [0]]


@pytest.mark.parametrize("seed", range(6))
def test_leaving_out_idle_allowances_changes_no_reply(local, monkeypatch, seed):
    api, prepaid, random = local.api, Prepaid(local.api, opened=False), Random(seed)
    monkeypatch.setattr(subscriptions, "_MAX_IN_WALLET", 0)

    def some_time(days=90):
        return iso(parse("2025-06-15") - random.randrange(days * 4) * DAY // 4)

    for _ in range(3):
        zone = random.choice(["UTC", "America/New_York"])
        made = subscribe(
            api, [prepaid], some_time(), timezone=zone, billing_cycle_alignment="calendar_period"
        )
        weekly = {**DAILY, "id": prepaid.product, "payment_interval": {"period": "weeks"}}
        api.raw("PUT", f"/v2/subscriptions/{made}", {"products": [weekly], "apply_at": some_time(30)})
        if random.random() < 0.4:
            delete(api, made)
        prepaid.top_up(random.randrange(1, 50), effective_at=some_time(), priority=random.randrange(100))
    api.batch([event(number, some_time(20), v=random.randrange(-20, 60)) for number in range(12)])
    instants = [some_time(100) for _ in range(6)]

    def replies():
        read = [prepaid.read(at=each) for each in instants]
        pages = [history(prepaid, skip=skip, take=20) for skip in (0, 45, 130)]
        kinds = [history(prepaid, skip=30, take=5, type=kind) for kind in ("topup", "expiration", "usage")]
        return prepaid.balance(), [(each["current_balance"], each["grants"]) for each in read], pages, kinds

    short = replies()
    monkeypatch.setattr(grants, "_LOOKED_BACK", 10**6)
    assert short == replies()


def test_expirations_are_listed_behind_allowances_that_were_used_up(local):
    prepaid = Prepaid(local.api, opened=False)
    subscribe(local.api, [prepaid], "2025-01-01")
    start = parse("2025-05-01T12:00Z")
    local.api.batch([event(day, iso(start + day * DAY), v=10) for day in range(45)])
    path = f"{prepaid.path}/transactions"
    first = local.api.get(path, type="expiration", take=20)
    second = local.api.get(path, type="expiration", take=20, skip=20)
    assert (first["meta"]["total"], len(first["data"]), len(second["data"])) == (120, 20, 20)
