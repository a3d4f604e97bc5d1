"""Subscriptions with very many periods to close. The clock stands on 15 June 2025."""

from collections import Counter
from random import Random

import pytest

from meterline.base.auth import workspaces
from meterline.base.clock import DAY, SECOND
from meterline.base.storage import Key, Put, Table
from meterline.base.values.instants import iso, parse
from meterline.billing.statements import blocks, closing, next_statement, schedule
from meterline.billing.statements.recount import FINGERPRINTS, Fingerprints
from meterline_cli.local.engines import sqlite_engine
from tests.support.audits import audit
from tests.support.client import event, tiers
from tests.support.credits import Prepaid
from tests.support.inprocess import FakeClock, Harness
from tests.support.work import WorkingStack

DAILY = {"prices": tiers((None, 100)), "billing_interval": {"period": "days"}}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "SIZE", 2)
    monkeypatch.setattr(blocks, "AT_ONCE", 4)


def close_all(api, subscription, **how):
    made = []
    for _ in range(100):
        reply = api.post(f"/v1/subscriptions/{subscription}/close", how, 200)
        made += reply["statements"]
        if not reply["has_more"]:
            return made
    raise AssertionError("Closing does not end")


def billed(statements):
    return sum(each["amount_excluding_tax"] for each in statements)


def noting(stack, *kinds):
    """The workspaces, in the order in which items of these kinds are written for them."""
    order = []

    def before(call, arguments):
        keys = [each.key.pk for each in arguments[0]] if call == "transact" else []
        noted = [each for each in keys if any(kind in each for kind in kinds)]
        order.extend({"other" if "other" in each else "default" for each in noted})

    stack.hook.before = before
    return order


def test_a_workspace_with_a_long_backlog_keeps_no_other_waiting(monkeypatch):
    monkeypatch.setattr(schedule, "STEPS", 4)
    stack = WorkingStack()
    api, other = stack.api, stack.client("other")
    api.customer()
    product = api.product(api.aggregator(), DAILY)
    for _ in range(32):
        api.subscribe(product, starts_at="1990-01-01")
    other.sell(tiers((None, 100)), starts_at="2025-05-01")
    stack.clock.sleep(4 * DAY)
    order = noting(stack, "statement index")
    stack.stack.run_schedules()
    assert (order.index("other") <= 2, Counter(order)) == (True, {"default": 32 * 4, "other": 1})


def test_a_workspace_with_many_balances_to_look_at_keeps_no_other_waiting():
    stack = WorkingStack()
    terms = {"credit_count": 10, "prices": [{"type": "fee", "amount": 100}]}
    for api, customers in ((stack.api, 40), (stack.client("other"), 1)):
        product = Prepaid(api, opened=False).product
        for number in range(customers):
            api.subscribe(product, api.customer(f"c{number}"), **terms)
    order = noting(stack, "credit guard")
    stack.stack.run_schedules()
    assert (order.index("other") <= 2, Counter(order)) == (True, {"default": 40, "other": 1})


def test_one_workspaces_balances_keep_no_others_statement_waiting():
    stack = WorkingStack()
    product = Prepaid(stack.api, opened=False).product
    for number in range(40):
        terms = {"credit_count": 10, "prices": [{"type": "fee", "amount": 100}]}
        stack.api.subscribe(product, stack.api.customer(f"c{number}"), "2025-06-10", **terms)
    stack.client("other").sell(tiers((None, 100)), starts_at="2025-05-01")
    stack.clock.sleep(4 * DAY)
    order = noting(stack, "credit guard", "statement index")
    stack.stack.run_schedules()
    assert (order.index("other") <= 10, Counter(order)) == (True, {"default": 40, "other": 1})


def test_a_subscription_that_is_deleted_between_two_turns_is_no_failure(local, caplog):
    subscription = local.api.sell(DAILY, starts_at="2025-06-01")
    local.clock.sleep(4 * DAY)

    def deleting():
        yield
        yield from (None for _ in range(100) if not local.api.statements())
        local.api.delete(f"/v2/subscriptions/{subscription}")

    schedule.run(local.store, workspaces.every(local.store), [deleting()])
    assert 0 < len(local.api.statements()) < 10
    assert "could not be closed" not in caplog.text


@pytest.mark.soak
def test_the_work_of_closing_does_not_grow_with_the_statements_before():
    stack = WorkingStack()
    api = stack.api
    subscription, stack.automatic = api.sell(DAILY, starts_at="1990-01-01"), False
    rounds = [stack.work_of(lambda: api.close(subscription)) for _ in range(7)]
    for measure in ("calls", "items", "largest transaction"):
        assert rounds[6][measure] <= 1.2 * max(rounds[2][measure], rounds[3][measure])

    api.send(event("late", "1990-02-03T12:00Z", v=7))
    stack.drain("rollup")
    (adjustment,) = api.close(subscription, until="1990-01-02")[0]["adjustments"]
    assert (adjustment["period_start"], adjustment["amount_excluding_tax"]) == ("1990-02-03T00:00:00Z", 700)


def test_a_statement_in_a_block_is_adjusted_again_and_again_for_400_days(stack, api, monkeypatch):
    monkeypatch.setattr(blocks, "SIZE", 1)
    subscription = api.sell(DAILY, starts_at="2025-06-01")
    close_all(api, subscription, until="2025-06-03")
    for number in range(1, 5):
        api.send(event("late", "2025-06-01T12:00Z", v=10 * number))
        assert billed(close_all(api, subscription, until=f"2025-06-{3 + number:02}")) == 1000
    assert (close_all(api, subscription, until="2025-06-07"), audit(stack)) == ([], [])
    stack.clock.sleep(401 * DAY)
    api.erase("late")
    assert close_all(api, subscription, until="2025-06-07") == []


def test_an_adjustment_by_format_2_is_not_overlooked(local, small_blocks):
    """It leaves the blocks as they were, and they match again when the name is taken away."""
    api = local.api
    subscription = api.sell(DAILY, starts_at="2025-06-01")
    api.send(event("a", "2025-06-01T12:00Z", "old", v=1))
    close_all(api, subscription)
    close_all(api, subscription)
    untouched = blocks.BLOCKS.get(local.store, "default", subscription)
    api.put("/v1/customers/acme", {"previous_external_ids": ["old"]})
    assert billed(close_all(api, subscription)) == 100
    local.store.write(blocks.BLOCKS.get(local.store, "default", subscription).replace(untouched.value))
    local.store.write(FINGERPRINTS.get(local.store, "default", subscription).replace(Fingerprints()))
    api.put("/v1/customers/acme", {"previous_external_ids": []})
    assert billed(close_all(api, subscription)) == -100


def test_the_audit_finds_a_wrong_statement_in_a_block(local, small_blocks):
    api = local.api
    subscription = api.sell(DAILY, starts_at="2025-06-01")
    api.send(event("a", "2025-06-01T12:00Z", v=2))
    first = close_all(api, subscription)[0]["id"]
    close_all(api, subscription)
    assert first not in FINGERPRINTS.get(local.store, "default", subscription).value.by_statement
    (item,) = (
        each
        for page in local.store.pages(Table.CONTROL)
        for each in page
        if ":200," in each.get("doc", "") and '"lines"' in each["doc"]
    )
    wrong = item["doc"].replace(":200,", ":150,").replace(":200}", ":150}")
    local.store.write(Put(Key(Table.CONTROL, item["pk"], item["sk"]), {**item, "doc": wrong}))
    assert "differs from a recount" in " ".join(audit(local, repair=True))
    assert (billed(close_all(api, subscription)), audit(local)) == (50, [])


def test_a_look_that_is_cut_off_after_every_step_comes_to_an_end(local, small_blocks, monkeypatch):
    api = local.api
    subscription = api.sell(DAILY, starts_at="2025-05-15")
    close_all(api, subscription)
    api.batch([event(day, f"2025-05-{day}T12:00Z", v=1) for day in range(15, 31)])
    monkeypatch.setattr(closing, "REQUEST_TIME", -SECOND)
    monkeypatch.setattr(next_statement, "MAX_ADJUSTMENTS", 3)
    assert billed(close_all(api, subscription)) == 1600


@pytest.mark.parametrize("seed", range(4))
def test_blocks_change_no_bill(monkeypatch, seed):
    def bills(size):
        monkeypatch.setattr(blocks, "SIZE", size)
        stack, random = Harness(sqlite_engine(":memory:", FakeClock())), Random(seed)
        api, start = stack.api, parse("2025-03-01")
        api.customer()
        interval = {**DAILY, "billing_interval": {"period": "days", "count": 4}}
        metered = api.product(api.aggregator(), interval)
        seats = api.product(api.aggregator(entity="user", type="licensed"), interval, type="seat")
        older = api.subscribe(metered, starts_at="2025-03-20")
        products = [{"id": metered, "min_amount": 150}, {"id": seats, "calculation_method": "pro_rata"}]
        fields = {"customer_id": "acme", "starts_at": iso(start), "products": products}
        subscription, found = api.post("/v2/subscriptions", fields)["id"], []
        for turn in range(1, 17):
            at = iso(start + random.randrange(turn * 24) * DAY // 4)
            name, kind = random.choice(["acme", "old"]), random.choice(["call", "user"])
            api.send(event(random.randrange(6), at, name, kind, v=random.randrange(9)))
            if (draw := random.random()) < 0.2:
                api.put("/v1/customers/acme", {"previous_external_ids": random.choice([[], ["old"]])})
            elif draw < 0.35:
                api.erase(str(random.randrange(6)))
            elif draw < 0.5:
                api.raw("POST", f"/v1/subscriptions/{older}/cancel", {"cancel_at": at})
            if turn == 15:
                api.cancel(subscription, cancel_at=at, pro_rata=True)
            for each in close_all(api, subscription, until=iso(start + turn * 6 * DAY)):
                found.append(
                    [(one["period_start"], one["amount_excluding_tax"]) for one in each["adjustments"]]
                )
        return found

    assert bills(2) == bills(10**6)


def test_a_close_after_an_unfinished_look_carries_every_adjustment(local, small_blocks, monkeypatch):
    api = local.api
    subscription = api.sell(DAILY, starts_at="2025-05-15")
    close_all(api, subscription)
    close_all(api, subscription)
    api.send(event("a", "2025-05-16T12:00Z", v=1))
    with monkeypatch.context() as patch:
        patch.setattr(closing, "REQUEST_TIME", -SECOND)
        assert api.post(f"/v1/subscriptions/{subscription}/close", {}, 200)["has_more"]
    api.send(event("b", "2025-05-15T12:00Z", v=7))
    local.clock.sleep(DAY)
    close_all(api, subscription)
    assert billed(api.statements()) == 800
