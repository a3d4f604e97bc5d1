"""A migration moves each subscriber once, whatever interrupts it."""

from contextlib import suppress
from itertools import count

import pytest

from meterline.billing.migrations import repository, work
from tests.support.audits import audit
from tests.support.client import tiers
from tests.support.inprocess import Crash
from tests.support.shop import Shop, fee, in_advance, rows

DEARER = {"id": "base", "prices": fee(3000)}


@pytest.fixture
def shop(stack):
    return Shop(stack)


def subscribers(shop, how_many, **terms):
    return [shop.subscribe(plan_id="pro", customer=f"c{each}", **terms) for each in range(how_many)]


def changes(shop, subscription):
    shown = shop.subscription(subscription)
    ahead = filter(None, [shown["pending_change"], *shown["later_changes"]])
    return [shown["plan_version"], *((each["apply_at"][:10], each["plan_version"]) for each in ahead)]


def test_each_subscriber_moves_at_its_own_next_period_and_a_repeat_moves_nobody(shop):
    shop.plan("base")
    first = shop.subscribe(plan_id="pro")
    second = shop.subscribe(plan_id="pro", customer="globex", starts_at="2024-12-20")
    shop.reprice(DEARER)
    done = shop.migrate()
    assert (done["status"], done["moved"], done["skipped"]) == ("completed", 2, [])
    assert (changes(shop, first), changes(shop, second)) == ([1, ("2025-02-01", 2)], [1, ("2025-01-20", 2)])
    assert (shop.migrate()["moved"], changes(shop, first)) == (0, [1, ("2025-02-01", 2)])
    assert [each["moved"] for each in shop.api.get("/v1/plans/pro/migrations")["data"]] == [2, 0]
    assert audit(shop.stack) == []


def test_a_dry_run_compares_the_last_period_and_changes_nothing(shop):
    shop.plan("base", "calls")
    subscription = shop.subscribe(plan_id="pro")
    shop.use("2025-01-10", 500)
    shop.use("2025-02-10", 9999)
    shop.run_until("2025-02-15")
    before = shop.subscription(subscription)
    shop.reprice(DEARER, {"id": "calls", "prices": tiers((None, 2))}, discounts=[{"discount_percent": 10}])
    done = shop.migrate(dry_run=True)
    (compared,) = done["comparisons"]
    assert (compared["period_start"][:10], compared["difference"]) == ("2025-01-01", 1100)
    assert (done["moved"], done["current_amount"], done["candidate_amount"]) == (1, 2500, 3600)
    assert shop.subscription(subscription) == before


def test_those_that_stay_are_listed_with_the_reason(shop):
    shop.plan("base")
    shop.plan("extra", code="basic")
    discounted, leaving, ended, left, deleted = subscribers(shop, 5)
    shop.api.amend(discounted, discounts=[{"discount_percent": 50}])
    shop.api.amend(leaving, plan_id="basic", apply_at="next_period")
    shop.api.amend(left, plan_id=None)
    shop.api.delete(f"/v2/subscriptions/{deleted}")
    shop.stack.clock.move_to("2025-01-10")
    shop.api.cancel(ended)
    shop.reprice(DEARER)
    done = shop.migrate()
    assert (done["moved"], done["skipped_count"]) == (0, 2)
    assert {each["subscription_id"]: each["reason"] for each in done["skipped"]} == {
        discounted: "It has terms of its own: discounts",
        leaving: "It has a pending change to another plan, or to none",
    }
    assert shop.migrate(keep_own_terms=True)["moved"] == 1
    shop.run_until("2025-03-05")
    assert shop.statements(discounted)[1:] == rows("2025-03-01 | fee 3000, discount -1500 | | 1500")


def test_a_discount_for_the_first_months_does_not_begin_again(shop):
    shop.plan(in_advance("base"), discounts=[{"discount_percent": 50, "periods": 2}])
    subscription = shop.subscribe(plan_id="pro")
    shop.reprice(in_advance("base", 3000))
    shop.migrate()
    shop.run_until("2025-03-10")
    shop.reprice(in_advance("base", 4000))
    shop.migrate()
    shop.run_until("2025-04-10")
    assert [each[-1] for each in shop.statements(subscription)] == ["1000", "1500", "3000", "4000"]


def test_two_rises_that_lie_ahead_both_apply(shop):
    shop.plan("base")
    subscription = shop.subscribe(plan_id="pro")
    shop.reprice(DEARER)
    shop.migrate()
    shop.reprice({"id": "base", "prices": fee(4000)})
    shop.migrate(apply_at="2025-03-01")
    assert changes(shop, subscription) == [1, ("2025-02-01", 2), ("2025-03-01", 3)]
    shop.run_until("2025-04-05")
    assert [each[-1] for each in shop.statements(subscription)] == ["2000", "3000", "4000"]


def test_a_date_in_a_closed_period_is_a_reason_to_stay(shop):
    shop.plan("base")
    shop.subscribe(plan_id="pro")
    shop.run_until("2025-02-05")
    shop.reprice(DEARER)
    assert "closed" in shop.migrate(apply_at="2025-01-15")["skipped"][0]["reason"]


def test_a_plan_that_changes_meanwhile_moves_nobody_to_terms_that_were_not_asked_for(shop):
    shop.plan("base")
    subscription = shop.subscribe(plan_id="pro")
    shop.reprice(DEARER)
    shop.stack.automatic = False
    started = shop.api.post("/v1/plans/pro/migrations", None, 202)
    shop.reprice({"id": "base", "prices": fee(9000)})
    shop.stack.drain()
    (skipped,) = shop.api.get(f"/v1/plans/pro/migrations/{started['id']}")["skipped"]
    assert ("start another" in skipped["reason"], changes(shop, subscription)) == (True, [1])


def test_a_crash_or_a_second_worker_at_any_call_moves_and_counts_each_once(local, monkeypatch):
    monkeypatch.setattr(work, "_PAGE", 2)
    shop = Shop(local)
    shop.plan("base")
    moving = subscribers(shop, 3)
    shop.subscribe(plan_id="pro", minimum_invoice_fee=1)
    local.automatic = False
    for turn in count():
        version = shop.reprice({"id": "base", "prices": fee(3000 + turn)})["version"]
        started, finished = shop.api.post("/v1/plans/pro/migrations", None, 202), False
        if turn % 2:
            local.hook.after_calls(turn // 2, lambda: work_elsewhere(local))
        else:
            local.hook.crash_after(turn // 2)
        with suppress(Crash):
            local.drain()
            finished = not turn % 2
        local.hook.before = None
        local.drain()
        done = shop.api.get(f"/v1/plans/pro/migrations/{started['id']}")
        assert (done["status"], done["moved"], done["skipped_count"]) == ("completed", 3, 1)
        assert [changes(shop, each) for each in moving] == [[1, ("2025-02-01", version)]] * 3
        if finished:
            break
    assert turn > 40


def work_elsewhere(local):
    jobs = repository.MIGRATION_JOBS
    for stored in list(jobs.all(local.store)):
        work.shift(local.store, stored)


def test_a_job_whose_wake_up_was_lost_is_resumed_by_the_schedule(shop):
    shop.plan("base")
    shop.subscribe(plan_id="pro")
    shop.reprice(DEARER)
    shop.stack.automatic = False
    path = "/v1/plans/pro/migrations/" + shop.api.post("/v1/plans/pro/migrations", None, 202)["id"]
    for pump in shop.stack.stack.streams:
        while records := pump.feed.read(100):
            pump.feed.acknowledge(records)
    shop.stack.drain()
    assert shop.api.get(path)["status"] == "running"
    shop.run_until("2025-01-02")
    assert shop.api.get(path)["moved"] == 1


def test_the_lists_are_paged_together(shop, monkeypatch):
    monkeypatch.setattr(repository, "MAX_LISTED", 2)
    shop.plan("base")
    everyone = subscribers(shop, 8)
    for each in everyone[::3]:
        shop.api.amend(each, minimum_invoice_fee=1)
    shop.reprice(DEARER)
    pages = [shop.migrate(dry_run=True)]
    while cursor := pages[-1]["next_cursor"]:
        pages.append(shop.api.get(f"/v1/plans/pro/migrations/{pages[0]['id']}", cursor=cursor))
    seen = [each["subscription_id"] for page in pages for each in page["skipped"] + page["comparisons"]]
    assert (sorted(seen), len(pages)) == (sorted(everyone), 3)
