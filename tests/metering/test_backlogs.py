"""Work that a batch has no budget for follows later, and comes to what it would have at once."""

import random
from contextlib import suppress

import pytest

from meterline.base.clock import DAY, MINUTE, SECOND
from meterline.base.storage import Delete, Key, Table
from meterline.metering.deletions import JOB_PREFIX
from meterline.metering.rollup import backlog, budget, refine
from meterline.metering.rollup.catch_up import CatchUp
from meterline.metering.series import Grain, totals
from meterline.metering.thresholds.watcher import ThresholdWatcher
from meterline_cli.local.engines import sqlite_engine
from tests.support.audits import audit
from tests.support.client import amounts, event, tiers, where
from tests.support.credits import NOW, Prepaid, allowance, messages
from tests.support.inprocess import Crash, FakeClock, Harness

TWO_FREE = tiers((2, 0), (None, 10))


@pytest.fixture
def no_time(monkeypatch):
    monkeypatch.setattr(budget, "TIME", 0)


def ask(api, sent):
    return api.post("/v1/events", sent, with_price_calculation="true")


def prices(api, *record_ids):
    return [amounts(each) for name in record_ids for each in api.get("/v1/events/prices", record_id=name)]


def crossings(stack):
    stack.drain()
    return [each["total"] for each in stack.sender.data()]


def waiting(stack):
    return [item for page in stack.store.pages(Table.CONTROL) for item in page if ":backlog" in item["pk"]]


def mixed_traffic(seed):
    """Returns every price and crossing. The backfill runs only now and then."""
    stack, dice = Harness(sqlite_engine(":memory:", FakeClock())), random.Random(seed)
    api = stack.api
    api.listen(event_types=["aggregator.threshold_crossed"])
    marks = [
        {"threshold_value": 4},
        {"threshold_value": 9},
        {"threshold_value": 3, "comparison_operator": "lt"},
    ]
    measures = [("sum", "metered"), ("unique_count", "metered"), ("max", "metered"), ("sum", "licensed")]
    names = {api.aggregator(how, type=kind, thresholds=marks): f"{kind} {how}" for how, kind in measures}
    products = {
        api.product(each, TWO_FREE, type="seat" if "licensed" in name else "dynamic"): name
        for each, name in names.items()
    }
    for customer in ("acme", "bolt"):
        api.customer(customer)
        for product in products:
            api.subscribe(product, customer)
    stack.automatic, sent = False, set()
    for number in range(30):
        stack.clock.move_to(f"2025-06-15T11:{number:02}:00Z")
        record_id, month = dice.randrange(6), dice.choice("566")
        if dice.random() < 0.2:
            api.erase(record_id)
        else:
            at = f"2025-0{month}-10T00:{number:02}:00Z"
            send = ask if dice.random() < 0.7 else lambda api, one: api.send(one)
            send(api, event(record_id, at, dice.choice(["acme", "acme", "bolt"]), v=dice.randint(-2, 6)))
            sent.add(record_id)
        stack.drain("rollup")
        if dice.random() < 0.1:
            stack.drain()
    stack.drain()
    assert (waiting(stack), audit(stack)) == ([], [])
    quotes = [each for name in sorted(sent) for each in api.get("/v1/events/prices", record_id=name)]
    return (
        [
            (
                each["record"],
                sorted((products[one["product_id"]], one["amount_excluding_tax"]) for one in each["result"]),
            )
            for each in quotes
        ],
        sorted(
            (names[each["aggregator_id"]], each["external_id"], each["period_start"], each["total"])
            for each in stack.sender.data()
        ),
    )


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(n, marks=pytest.mark.soak) for n in range(2, 10))])
def test_prices_and_crossings_are_the_same_whenever_they_are_worked_out(monkeypatch, seed):
    at_once = mixed_traffic(seed)
    monkeypatch.setattr(budget, "TIME", 0)
    assert all(at_once)
    assert mixed_traffic(seed) == at_once


def test_an_event_counts_before_its_price_and_later_ones_keep_their_turn(stack, monkeypatch):
    subscription, api, stack.automatic = stack.api.sell(TWO_FREE), stack.api, False
    with monkeypatch.context() as patch:
        patch.setattr(budget, "TIME", 0)
        ask(api, event("a", v=2))
        stack.drain("rollup")
    ask(api, event("b", v=1))
    stack.drain("rollup")
    assert (api.charges(subscription)["amount_excluding_tax"], prices(api, "a", "b")) == (10, [])
    assert amounts(api.price(event("c", v=3))) == [30]
    assert (prices(api, "a", "b"), waiting(stack)) == ([[0], [10]], [])


def test_a_deleted_event_is_priced_and_leaves_no_record(stack, no_time):
    api = stack.api
    api.sell(TWO_FREE)
    stack.automatic = False
    ask(api, event("a", v=5, email="ann@example.com"))
    stack.drain("rollup")
    api.erase("a")
    stack.drain("rollup")
    stack.drain()
    (quote,) = api.get("/v1/events/prices", record_id="a")
    assert (amounts(quote), quote["record"], waiting(stack)) == ([30], {"id": "a"}, [])


def test_a_crash_anywhere_and_a_repeated_batch_announce_nothing_twice(local, no_time):
    api = local.api
    api.listen()
    api.aggregator(type="licensed", thresholds=[{"threshold_value": 3}])
    local.automatic = False
    for number in range(3):
        api.send(event(number, v=1))
        local.deliver(records := local.take_records())
        local.deliver(records)
    jobs, crashes = local.take_records("backfill"), 0
    jobs = [each for each in jobs if "wake" in each["dynamodb"].get("NewImage", {})]
    jobs = [each for each in jobs if each["dynamodb"]["NewImage"]["wake"] == {"S": "backfill"}]
    while waiting(local):
        local.hook.crash_after(crashes := crashes + 1)
        with suppress(Crash):
            local.deliver(jobs, "BackfillFunction")
        local.hook.before = None
    local.deliver(jobs, "BackfillFunction")
    assert crashes > 5
    assert crossings(local) == [3]


def test_an_event_that_is_counted_while_a_backlog_is_read_takes_no_free_unit(no_time):
    for calls in range(24):
        stack = Harness(sqlite_engine(":memory:", FakeClock()))
        stack.api.sell(TWO_FREE)
        stack.automatic = False
        ask(stack.api, event("a", v=2))
        stack.drain("rollup")
        ask(stack.api, event("b", v=1, note="x" * 20_000))
        stack.hook.after_calls(calls, lambda stack=stack: stack.drain("rollup"))
        stack.drain("backfill")
        stack.hook.before = None
        stack.drain()
        assert prices(stack.api, "a", "b") == [[0], [10]]


def test_a_full_backlog_is_worked_off_by_the_rollup(local, no_time, monkeypatch):
    monkeypatch.setattr(backlog, "MAX_CHANGES", 2)
    local.api.sell(TWO_FREE)
    local.automatic = False
    for name in "abc":
        ask(local.api, event(name, v=2))
        local.drain("rollup")
    assert prices(local.api, *"abc") == [[0], [20]]
    local.drain()
    assert prices(local.api, "c") == [[20]]


def test_a_spend_is_judged_after_the_backlog(stack, no_time):
    prepaid = Prepaid(stack.api, 100)
    stack.api.listen()
    stack.api.aggregator("count", thresholds=[{"threshold_value": 2}])
    stack.automatic = False
    stack.api.send(event("a", NOW, v=1), event("b", NOW, v=1))
    stack.drain("rollup")
    prepaid.spend("c", 1)
    assert crossings(stack) == [2]


@pytest.mark.logs("without its price or its thresholds")
def test_a_threshold_that_fails_holds_up_no_price(local, no_time, monkeypatch):
    local.api.sell(TWO_FREE)
    local.api.aggregator(thresholds=[{"threshold_value": 1}])
    monkeypatch.setattr(ThresholdWatcher, "around", lambda *_: 1 / 0)
    ask(local.api, event("a", v=3))
    assert (prices(local.api, "a"), waiting(local)) == ([[10]], [])


def test_an_empty_allowance_is_announced_though_it_is_renewed_before_the_look(stack, monkeypatch):
    stack.api.listen()
    allowance(stack.api)
    stack.clock.move_to("2025-06-30T23:55:00Z")
    stack.stack.run_schedules()
    monkeypatch.setattr(budget, "TIME", 0)
    stack.api.send(event("all", "2025-06-30T23:55:00Z", v=300))
    assert messages(stack) == [[], []]
    for wait in (10 * MINUTE, DAY):
        stack.clock.sleep(wait)
        stack.stack.run_schedules()
        assert messages(stack) == [[], [0]]


def test_meters_that_are_left_to_the_backfill_read_exactly_throughout(stack, monkeypatch):
    monkeypatch.setitem(refine.CROWDED, Grain.DAY, 4)
    monkeypatch.setitem(refine.CROWDED, Grain.HOUR, 3)
    api, dice, stored = stack.api, random.Random(3), {}
    doubled = api.aggregator(property=None, expression="2 * v")
    highest = api.aggregator("max", where=where("v", "gt", 0))
    stack.automatic, jobs = False, 0
    for turn in range(12):
        monkeypatch.setattr(budget, "STEPS", 10**6 * (turn % 4 == 0))
        new = {f"{turn} {n}": dice.randint(1, 999) for n in range(6)}
        times = (
            f"2025-0{dice.choice('455')}-0{dice.choice('122')}T0{dice.choice('011')}:0{n}:00Z"
            for n in range(6)
        )
        api.batch(
            [
                event(name, at, v=v, note=str(dice.getrandbits(2000)))
                for (name, v), at in zip(new.items(), times, strict=True)
            ]
        )
        stored |= new
        api.erase(gone := dice.choice(sorted(stored)))
        del stored[gone]
        stack.drain("rollup")
        assert (api.total(doubled), api.total(highest)) == (2 * sum(stored.values()), max(stored.values()))
        if turn % 3 != 1:
            jobs += stack.pumps["backfill"].step()
            stack.drain()
    assert jobs > 4
    assert (api.total(doubled), audit(stack)) == (2 * sum(stored.values()), [])


LATE = pytest.mark.parametrize("late", [False, True], ids=["at once", "put off"])


def count(stack, monkeypatch, late=True, what="TIME"):
    """One run of the rollup, whose budget is spent if `late`."""
    with monkeypatch.context() as patch:
        if late:
            patch.setattr(budget, what, 0)
        stack.drain("rollup")


def holding(stack, text):
    items = (item for page in stack.store.pages(Table.CONTROL) for item in page)
    return [item["pk"] for item in items if text in str(item)]


def deliver_jobs(stack, held, deletions):
    """Only one kind of job gets through, as when the other's shard is behind."""
    for _ in range(40):
        records = stack.take_records("backfill")
        records = [r for r in records if r["dynamodb"].get("NewImage", {}).get("wake") == {"S": "backfill"}]
        mine = [r for r in records if r["dynamodb"]["Keys"]["sk"]["S"].startswith(JOB_PREFIX) == deletions]
        held += [r for r in records if r not in mine]
        if mine:
            stack.deliver(mine, "BackfillFunction")
        if not (stack.pumps["rollup"].step() or mine):
            return


@LATE
def test_a_later_plain_event_takes_no_free_unit_from_a_waiting_price(local, monkeypatch, late):
    local.api.sell(TWO_FREE)
    local.automatic = False
    ask(local.api, event("a", v=2))
    count(local, monkeypatch, late)
    local.api.send(event("b", v=5))
    local.drain("rollup")
    local.drain()
    assert prices(local.api, "a") == [[0]]


@LATE
def test_a_later_plain_delete_does_not_make_a_waiting_price_free(local, monkeypatch, late):
    local.api.sell(TWO_FREE)
    local.api.send(event("b", v=2))
    local.automatic = False
    ask(local.api, event("a", v=2))
    count(local, monkeypatch, late)
    local.api.erase("b")
    local.drain("rollup")
    local.drain()
    assert prices(local.api, "a") == [[20]]


@LATE
def test_a_completed_deletion_leaves_no_text_in_a_backlog(local, monkeypatch, late):
    api = local.api
    api.sell(TWO_FREE)
    local.automatic = False
    ask(api, event("a", v=5, email="ann@example.com"))
    count(local, monkeypatch, late)
    deletion = api.erase_matching("customer_id", customer_id="acme")
    deliver_jobs(local, held := [], deletions=True)
    assert api.deletion(deletion)["status"] == ("running" if late else "completed")
    local.deliver(held, "BackfillFunction")
    local.stack.run_schedules()
    local.drain()
    assert (api.deletion(deletion)["status"], holding(local, "ann@example.com")) == ("completed", [])


@LATE
def test_a_waiting_price_does_not_bring_back_a_version_that_a_deletion_erased(local, monkeypatch, late):
    api, held = local.api, []
    api.sell(TWO_FREE)
    local.automatic = False
    ask(api, event("a", v=5, email="ann@example.com"))
    count(local, monkeypatch, late)
    api.send(event("a", "2025-01-16T00:00:00Z", "bolt", v=5))
    local.drain("rollup")
    deletion = api.erase_matching("customer_id", customer_id="acme")
    deliver_jobs(local, held, deletions=True)
    local.deliver(held, "BackfillFunction")
    local.drain()
    local.clock.sleep(DAY)
    audit(local, repair=True)
    local.drain()
    assert api.deletion(deletion)["status"] == "completed"
    assert [each["record"] for each in api.get("/v1/events/prices", record_id="a")] == [{"id": "a"}]


@pytest.mark.logs("Thresholds could not be reviewed")
def test_the_audit_works_off_a_backlog_whose_job_has_failed(local, monkeypatch):
    api = local.api
    api.sell(TWO_FREE)
    local.automatic = False
    ask(api, event("a", v=5, email="ann@example.com"))
    count(local, monkeypatch)
    api.erase("a")
    local.drain("rollup")
    with monkeypatch.context() as patch:
        patch.setattr(CatchUp, "run", lambda *_: 1 / 0)
        local.drain()  # logs "run meterline audit --repair"
    local.clock.sleep(DAY)
    local.stack.run_schedules()
    found = audit(local, repair=True)
    local.drain()
    assert (prices(api, "a"), holding(local, "ann@example.com")) == ([[30]], []), found


@LATE
def test_an_empty_balance_is_announced_though_it_is_topped_up_before_the_look(local, monkeypatch, late):
    local.api.listen()
    prepaid = Prepaid(local.api, 100)
    local.automatic = False
    local.api.send(event("all", "2025-06-15T10:00:01Z", v=100))
    local.clock.sleep(MINUTE)
    count(local, monkeypatch, late)
    assert prepaid.balance() == 0
    prepaid.top_up(50)
    local.clock.sleep(10 * MINUTE)
    local.stack.run_schedules()
    assert messages(local)[1] == [0]


@pytest.mark.soak
@LATE
def test_a_crossing_in_a_past_period_is_announced_while_its_meter_is_wound_back(local, monkeypatch, late):
    api = local.api
    api.listen()
    limit = [{"threshold_value": 60_000}]
    aggregator = api.aggregator(property=None, expression="2 * v")
    for part in range(26):
        api.batch([event(f"{part} {n}", f"2025-05-{part + 2:02}T00:00:00Z", v=1) for n in range(1000)])
    api.aggregator(property=None, expression="2 * v", thresholds=limit)
    local.automatic = False
    api.batch([event(f"late {n}", "2025-05-01T00:00:00Z", v=1) for n in range(40)])
    count(local, monkeypatch, late, "STEPS")
    api.send(event("over", "2025-05-30T00:00:00Z", v=5000))
    local.drain("rollup")
    assert (crossings(local), api.total(aggregator)) == ([62_080], 62_080)


@pytest.mark.soak
def test_a_new_maximum_among_many_events_of_one_date_gets_its_waiting_price(local, monkeypatch):
    api = local.api
    api.sell(tiers((None, 10)), operation="max")
    for part in range(51):
        api.batch([event(f"{part:02} {n:03}", "2025-06-01T00:00:00Z", v=1) for n in range(1000)])
    ask(api, event("at once", "2025-06-01T00:00:00Z", v=3))
    local.automatic = False
    ask(api, event("put off", "2025-06-01T00:00:00Z", v=5))
    count(local, monkeypatch)
    local.drain()
    (quote,) = api.get("/v1/events/prices", record_id="put off")
    assert (prices(api, "at once", "put off"), quote["reason"]) == ([[20], [20]], None)


def test_one_slow_storage_call_changes_no_price(local):
    local.api.sell(TWO_FREE)
    local.automatic = False
    ask(local.api, event("a", v=2))

    def slow(name, arguments):
        if name == "get_many" and any(key.sk == "head" for key in arguments[0]):
            local.hook.before = None
            local.clock.sleep(SECOND)

    local.hook.before = slow
    local.drain("rollup")
    local.api.send(event("b", v=5))
    local.drain("rollup")
    local.drain()
    assert prices(local.api, "a") == [[0]]


def test_a_waiting_price_outlasts_a_meter_that_is_wound_back_twice(local, monkeypatch):
    monkeypatch.setattr(totals, "UNBUILT_ROWS", 50)
    api, real, sent = local.api, CatchUp._begin, []
    api.customer()
    api.subscribe(api.product(api.aggregator(property=None, expression="2 * v"), tiers((None, 10))))
    api.batch([event(n, "2025-01-20T00:00:00Z", v=1) for n in range(100)])
    local.automatic = False
    ask(api, event("a", "2025-01-25T00:00:00Z", v=1))
    count(local, monkeypatch)
    batches = []
    for turn in range(2):
        api.batch([event(f"{turn} {n}", "2025-01-02T00:00:00Z", v=1) for n in range(40)])
        batches.append(local.take_records())

    def begin(self):
        """The rollup counts a batch of late events just before each of the first two tries."""
        if batches:
            with monkeypatch.context() as patch:
                patch.setattr(budget, "STEPS", 0)
                sent.append(local.deliver(batches.pop(0)))
        return real(self)

    monkeypatch.setattr(CatchUp, "_begin", begin)
    local.drain()
    (quote,) = api.get("/v1/events/prices", record_id="a")
    assert (prices(api, "a"), quote["reason"]) == ([[20]], None)


@pytest.mark.parametrize("wait", [0, 10 * MINUTE], ids=["at_once", "ten_minutes_later"])
def test_a_waiting_price_is_right_after_usage_is_rebuilt(local, monkeypatch, wait):
    api = local.api
    api.sell(TWO_FREE)
    api.send(event("z", v=2))
    local.automatic = False
    ask(api, event("a", v=2))
    count(local, monkeypatch)
    for item in [item for page in local.store.pages(Table.USAGE) for item in page]:
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    local.clock.sleep(wait)
    audit(local, repair=True)
    local.drain()
    assert prices(api, "a") == [[20]]


@pytest.mark.parametrize("kind", ["dynamic", "seat"], ids=["metered", "seat"])
def test_a_backlog_is_worked_off_while_events_keep_coming(local, monkeypatch, kind):
    """The rollup counts one event after each step that is not under the lease."""
    api, is_seat = local.api, kind == "seat"
    api.customer()
    aggregator = api.aggregator(type="licensed" if is_seat else "metered")
    terms = {"calculation_method": "pro_rata"} if is_seat else {}
    api.subscribe(api.product(aggregator, tiers((None, 10)), type=kind), **terms)
    local.automatic, batches, steps = False, [], []
    for number in range(60):
        ask(api, event(number, "2025-06-02T00:00:00Z", v=1))
        count(local, monkeypatch)
    for number in range(60):
        ask(api, event(number, "2025-06-03T00:00:00Z", v=1))
        batches.append(local.take_records())
    real_step, real_begin, leased = CatchUp._step, CatchUp._begin, []

    def begin(self):
        leased.append(True)
        try:
            return real_begin(self)
        finally:
            leased.pop()

    def step(self, ledger):
        steps.append(real_step(self, ledger))
        if batches and not leased:
            local.deliver(batches.pop(0))

    monkeypatch.setattr(CatchUp, "_begin", begin)
    monkeypatch.setattr(CatchUp, "_step", step)
    began = local.clock.now()
    local.drain("backfill")
    assert local.clock.now() - began < SECOND
