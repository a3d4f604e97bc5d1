"""An event and its effect commit together, and only if the credits cover it."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import count

import pytest

from meterline.base.auth import Scope
from meterline.base.clock import SystemClock
from meterline.base.storage import Table
from meterline.billing.credits import alerts
from meterline_cli.local.engines import sqlite_engine
from tests.support import faults
from tests.support.audits import audit
from tests.support.client import event
from tests.support.credits import NOW, Prepaid, left, status_of
from tests.support.inprocess import Crash, FakeClock, Harness
from tests.support.piecemeal import PiecemealStore


def stored(stack):
    return sum(len(page) for page in stack.store.pages(Table.EVENTS))


def test_a_spend_above_the_balance_is_refused_whole_and_one_within_it_counts_at_once(stack):
    """Lago's case."""
    prepaid, stack.automatic = Prepaid(stack.api, 30), False
    assert (left(prepaid.spend("a", 50, 402)), stored(stack)) == ([30], 0)
    ingesting = stack.client(scopes=[Scope.INGEST])
    replies = [ingesting.post("/v1/events/spend", event("a", NOW, v=30)) for _ in range(2)]
    assert [(each["status"], left(each)) for each in replies] == [("created", [0]), ("unchanged", [0])]
    assert stack.api.total(prepaid.aggregator) == 30
    stack.drain()
    assert (prepaid.balance(), audit(stack)) == (0, [])


def test_a_hold_is_settled_at_the_real_amount(stack):
    """Autumn's case."""
    prepaid, stack.automatic = Prepaid(stack.api), False
    prepaid.top_up(5, expires_at="2025-06-16")
    prepaid.top_up(10, expires_at="2025-07-01")
    assert [left(prepaid.spend("a", v)) for v in (8, 5)] == [[7], [10]]
    assert [each["remaining"] for each in prepaid.read()["grants"]] == [0, 10]
    assert left(prepaid.spend("a", 16, 402)) == [10]
    assert prepaid.spend("a", 99, at="2025-06-15T11:00Z")["status"] == "stale"
    prepaid.draw(20)
    assert left(prepaid.spend("a", 4)) == [-9]


def test_without_a_balance_for_the_event_there_is_no_spend(local):
    prepaid = Prepaid(local.api, 10)
    for fields in ({"customer": "nobody"}, {"event_type": "other"}, {"at": "2025-06-01"}):
        assert "no balance" in prepaid.spend("a", 1, 402, **fields)["message"]
    assert (stored(local), local.api.get("/v1/event-types")["data"]) == (0, ["call"])


def test_every_balance_that_it_draws_on_has_to_cover_it(local):
    _, small = Prepaid(local.api, 100), Prepaid(local.api, 10, weight=2)
    assert [left(small.spend(n, v, status)) for n, v, status in ((1, 6, 402), (2, 5, 201))] == [
        [100, 10],
        [95, 0],
    ]


def test_neither_a_date_ahead_nor_one_behind_gets_round_the_guard(local):
    prepaid = Prepaid(local.api, starts_at="2025-06-01")
    prepaid.top_up(10, expires_at="2025-06-20")
    prepaid.top_up(5, effective_at="2025-06-18")
    prepaid.spend("too early", 11, 402)
    prepaid.spend("expired by then", 6, 402, at="2025-06-20")
    prepaid.spend("behind", 9, at="2025-06-02")
    prepaid.spend("ahead", 6, at="2025-06-19")
    assert left(prepaid.spend("takes what the one ahead needs", 1, 402)) == [1]


def test_a_plain_version_in_the_stream_is_counted_with_the_spend_that_replaces_it(local):
    prepaid, local.automatic = Prepaid(local.api, 10), False
    local.api.send(event("a", NOW, v=8), event("unseen", NOW, v=5))
    assert left(prepaid.spend("a", 9)) == [1]
    local.drain()
    assert (prepaid.balance(), audit(local)) == (-4, [])


def test_a_spend_crosses_thresholds_and_can_be_deleted_and_sent_again(local):
    api, prepaid = local.api, Prepaid(local.api, 50)
    api.listen()
    api.aggregator("unique_count", thresholds=[{"threshold_value": 40}])
    for n in range(45):
        prepaid.spend(n, f"1.{'0' * n}")
    api.erase(3)
    assert (left(prepaid.spend(3, 6)), [each["total"] for each in local.sender.data()]) == ([0], [40])
    assert audit(local) == []


def test_a_crash_at_any_point_leaves_the_event_and_its_effect_or_neither(local):
    prepaid, local.automatic = Prepaid(local.api, 1000), False
    for calls in count():
        local.hook.crash_after(calls)
        finished = False
        with suppress(Crash):
            finished = prepaid.spend(calls, 1)
        local.hook.before = None
        assert prepaid.balance() == 1000 - stored(local)
        prepaid.spend(calls, 1)
        if finished:
            break
    assert prepaid.balance() == 999 - calls


@pytest.mark.parametrize("seed", range(6))
def test_a_spend_within_anothers_half_visible_transaction_does_not_overdraw(seed):
    stack = Harness(sqlite_engine(":memory:", FakeClock()), store=lambda inner: PiecemealStore(inner, seed))
    prepaid, statuses = Prepaid(stack.api, 12, event_types=["call", "other"]), []
    prepaid.spend("first", 1)
    prepaid.spend("first", 1, event_type="other")
    stack.automatic = False

    def meanwhile(call, _):
        if call == "reveal":
            stack.hook.before, now = None, stack.clock.time
            sent = event(f"second {len(statuses)}", NOW, event_type="other", v=6)
            statuses.append(status_of(stack.store, sent))
            stack.hook.before, stack.clock.time = meanwhile, now

    stack.hook.before = meanwhile
    prepaid.spend("one", 6)
    stack.hook.before = None
    assert (set(statuses) - {402, 503}, bool(statuses), prepaid.balance()) == (set(), True, 4)


def race(dynamodb, spends, share_of_faults=0.05):
    """For credits that cover two thirds of them."""
    stack, client = Harness(dynamodb), dynamodb.store.client
    names = ["acme", stack.api.customer()]
    prepaid = Prepaid(stack.api, spends * 4 // 3, event_types=["call", "other"], starts_at="2025-01-01")
    store = dynamodb.store.until(None)
    store.clock = SystemClock()
    kinds = [
        faults.throttling,
        faults.conflict,
        faults.server_error,
        faults.unprocessed_keys,
        faults.lost_reply,
    ]
    client.fault, client.share = lambda *call: kinds[client.struck % len(kinds)](*call), share_of_faults

    def until_answered(n):
        sent = event(n, NOW, names[n % 2], ["call", "other"][n // 2 % 2], v=2)
        while (status := status_of(store, sent)) == 503:
            pass
        return status

    with ThreadPoolExecutor(8) as pool:
        statuses = Counter(pool.map(until_answered, range(spends)))
    client.fault, stack.clock.time = None, store.clock.now()
    return statuses, stored(stack), prepaid.balance()


@pytest.mark.soak
def test_150_spends_of_2_race_for_200(dynamodb):
    """Autumn's case, over two event types and two names."""
    assert race(dynamodb, 150) == ({201: 100, 402: 50}, 100, 0)
    assert dynamodb.store.client.struck > 20


@pytest.mark.parametrize(("conditional", "accepted"), [(True, 2), (False, 3)])
def test_the_race_is_lost_without_the_guards_condition(dynamodb, monkeypatch, conditional, accepted):
    """Three spends, of which two are covered, have all read before any commits."""
    guarded, together, arrived = alerts.guarded, threading.Barrier(3), set()

    def guarded_together(credits, guard):
        if guard.last_spend and threading.get_ident() not in arrived:
            arrived.add(threading.get_ident())
            together.wait(30)
        write = guarded(credits, guard)
        return write if conditional else replace(write, condition=())

    monkeypatch.setattr(alerts, "guarded", guarded_together)
    assert race(dynamodb, 3, share_of_faults=0)[1] == accepted
