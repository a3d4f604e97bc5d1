"""Long reads answer while events keep moving, and count each once, in a version that it had meanwhile."""

import random
from collections import Counter
from contextlib import contextmanager
from itertools import count, cycle
from typing import NamedTuple

import pytest
import simplejson

from meterline.base.clock import DAY, HOUR
from meterline.base.storage import Delete, Query, Table
from meterline.base.values.calendar import Span
from meterline.base.values.instants import iso, parse
from meterline.metering.series import Series, checked_reads, long_reads, snapshot
from meterline.metering.usage import level
from meterline_cli.local.engines import sqlite_engine
from meterline_cli.local.gateway import HttpRequest
from meterline_cli.local.invoke import invoke
from tests.support.client import event, tiers
from tests.support.inprocess import FakeClock, Harness
from tests.support.layouts import shrink
from tests.support.piecemeal import PiecemealStore
from tests.support.turns import TurnTakingRollup

START = parse("2025-01-01")
JANUARY = {"start_date": "2025-01-01", "end_date": "2025-02-01"}
SEATS = 12


@pytest.fixture
def small(monkeypatch):
    shrink(monkeypatch)


@contextmanager
def changing(stack, changes):
    """The next change is sent and counted before each of a read's queries of Usage."""
    made = []

    def before(name, arguments):
        if name == "query" and arguments[0].table is Table.USAGE:
            stack.hook.before = None
            made.append(next(changes))
            ingest(stack, made[-1])
            stack.hook.before = before

    stack.hook.before = before
    yield made
    stack.hook.before = None


def ingest(stack, sent):
    """Past the gateway, which lets one request run at a time."""
    request = HttpRequest("POST", "/v1/events", {}, simplejson.dumps(sent).encode())
    endpoint, proxied = stack.stack.gateway.proxy_event(request, {"workspace": "default", "scopes": "admin"})
    assert invoke(endpoint.function, proxied, stack.stack.runtime)["statusCode"] == 201
    stack.drain("rollup")


def seat(number, at, customer="acme"):
    return event(number, iso(at), customer, v=1, user=f"u{number}", team=f"t{number % 2}")


def moving(names=("acme",), since=START + DAY):
    """Each seat in turn moves an hour on from the last, and stays what it was."""
    return (seat(n * 5 % SEATS, since + n * HOUR, name) for n, name in zip(count(), cycle(names)))


def with_seats(stack):
    stack.api.batch([seat(number, START) for number in range(SEATS)])


def test_a_level_is_read_while_a_seat_is_replaced_before_every_query(stack, small):
    seats = stack.api.aggregator(type="licensed")
    with_seats(stack)
    with changing(stack, moving()) as made:
        usage = stack.api.usage(seats, **JANUARY)
    assert len(made) > 3
    assert usage["total"] == SEATS
    whole = dict.fromkeys(("opening", "closing", "peak", "average"), SEATS)
    assert usage["level"] == {**whole, "unit_hours": SEATS * 31 * 24}


@pytest.mark.parametrize("method", [None, "pro_rata", "pay_in_full", "do_not_charge"])
def test_seats_are_charged_and_closed_while_they_move_between_a_customers_names(local, small, method):
    api = local.api
    names = (api.customer(), "acme", "acme")
    product = api.product(api.aggregator(type="licensed"), tiers((None, 100)), type="seat")
    subscription = api.subscribe(product, calculation_method=method)
    with_seats(local)
    local.clock.move_to("2025-02-05")
    with changing(local, moving(names, START + 30 * DAY)):
        assert api.charges(subscription)["amount_excluding_tax"] == SEATS * 100
        (statement,) = api.close(subscription)
    assert statement["total_amount"] == SEATS * 100
    assert api.close(subscription) == []


def test_a_period_that_closed_while_events_left_it_is_adjusted_for_those_it_billed(local, small):
    api = local.api
    api.customer()
    subscription = api.subscribe(
        api.product(api.aggregator("unique_count", property="user"), tiers((None, 1)))
    )
    api.batch([seat(number, START + number * HOUR) for number in range(200)])
    local.clock.move_to("2025-02-05")
    with changing(local, (seat(number, parse("2025-02-02")) for number in count())) as made:
        (statement,) = api.close(subscription)
    assert 200 - len(made) < statement["total_amount"] < 200
    (adjusting,) = api.close(subscription)
    assert statement["total_amount"] + adjusting["total_amount"] == 200 - len(made)


def test_no_statement_is_made_from_a_busy_series_that_has_lost_a_page(local, small):
    api = local.api
    api.customer()
    users = api.aggregator("unique_count", property="user")
    subscription = api.subscribe(api.product(users, tiers((None, 1))))
    api.batch([seat(number, START + DAY) for number in range(SEATS)])
    api.batch([seat(number, START) for number in range(SEATS, 2 * SEATS)])
    series = Series("default", "call", "acme")
    lost = local.store.query(Query(Table.USAGE, series.pk, ("r#", "r$")), 1).items[0]
    local.store.write(Delete(series.key(lost["sk"])))
    local.clock.move_to("2025-02-05")
    with changing(local, moving(since=START + 2 * DAY)):
        api.post(f"/v1/subscriptions/{subscription}/close", {}, 503)
    assert api.statements() == []


def test_breakdowns_and_distinct_counts_answer_and_save_nothing_wrong(local, small):
    stack, api = local, local.api
    calls, users = api.aggregator(), api.aggregator("unique_count", property="user")
    with_seats(stack)

    def read():
        teams = api.usage(calls, path="/breakdown", by="team")["data"]
        everyone = api.across(calls, "breakdown", by="team")["data"]
        assert [each["total"] for each in teams + everyone] == [SEATS // 2] * 4
        assert api.total(users) == api.across(users, "timeseries", **JANUARY)["total"] == SEATS

    with changing(stack, moving()):
        read()
    read()


@pytest.mark.parametrize("seed", range(3))
def test_one_event_that_keeps_moving_is_followed_through_names_and_the_days_it_empties(local, small, seed):
    api, dice = local.api, random.Random(seed)
    names, calls = (api.customer(), "acme"), api.aggregator()
    api.batch([seat(number, START - 400 * DAY) for number in range(SEATS)])
    with changing(local, (seat(0, START - (400 - n) * DAY, dice.choice(names)) for n in count(1))):
        teams = api.usage(calls, path="/breakdown", by="team")["data"]
    assert [each["total"] for each in teams] == [SEATS // 2] * 2


@pytest.mark.parametrize("customer", ["acme", None])
@pytest.mark.parametrize("order", ["asc", "desc"])
def test_a_list_has_each_event_once_while_they_move(local, small, customer, order):
    with_seats(local)
    with changing(local, moving()):
        listed = local.api.get("/v1/events", event_type="call", customer_id=customer, order=order, take=50)
        skipped = local.api.get("/v1/events", event_type="call", customer_id=customer, order=order, skip=9)
    assert sorted(int(each["record_id"]) for each in listed["data"]) == list(range(SEATS))
    times = [parse(each["timestamp"]) for each in listed["data"]]
    assert times == sorted(times, reverse=order == "desc")
    assert (listed["meta"]["total"], len(skipped["data"])) == (SEATS, SEATS - 9)


@pytest.mark.parametrize(("limit", "value"), [("MAX_EVENTS", SEATS - 1), ("MAX_BYTES", 100)])
def test_a_busy_range_that_is_too_large_to_copy_is_refused(local, small, monkeypatch, limit, value):
    calls = local.api.aggregator()
    with_seats(local)
    monkeypatch.setattr(long_reads, limit, value)
    with changing(local, moving()):
        refusal = local.api.usage(calls, path="/breakdown", by="team", status=503)
    assert "shorten it" in refusal["message"]


def test_the_limit_of_a_level_counts_a_seat_that_moves_under_the_read_once(local, small, monkeypatch):
    monkeypatch.setattr(level, "MAX_VERSIONS", 40)
    seats = local.api.aggregator(type="licensed")
    local.api.batch([seat(number, START) for number in range(40)])
    with changing(local, moving()):
        assert local.api.usage(seats, **JANUARY)["level"]["peak"] == 40


RECORDS = 8
WINDOW = Span(START + 2 * DAY, START + 9 * DAY)
DATES = {"start_date": iso(WINDOW.start), "end_date": iso(WINDOW.end)}
DAY_ENDS = range(WINDOW.start + DAY - 1, WINDOW.end, DAY)


class Version(NamedTuple):
    number: int
    at: int
    customer: str


def coded(record, version):
    """Four digits of a sum are one record's: how often it is counted, and in which version."""
    return (1000 + version.number) * 10_000**record


def decoded(total):
    digits = [int(total) // 10_000**record % 10_000 for record in range(RECORDS)]
    return [each - 1000 if each else None for each in digits]


class Search:
    """Random changes are counted under random reads. Each record is held to the states it had meanwhile."""

    def __init__(self, seed):
        random.seed(seed)  # for the waits between tries
        self.dice = dice = random.Random(seed)
        self.engine = sqlite_engine(":memory:", FakeClock())
        self.stack = Harness(self.engine, store=lambda inner: PiecemealStore(inner, seed))
        self.api = api = self.stack.api
        self.names = [api.customer(), "acme"]
        self.customers = dice.choice([["acme"], self.names, [*self.names, "other"], [*self.names, "other"]])
        self.deletes, self.steps = dice.choice([0, 0.15]), dice.choice([[1], [0, 1, HOUR], [0, HOUR, DAY]])
        self.calls, self.values = api.aggregator(), api.aggregator("unique_count")
        self.seats = api.aggregator(type="licensed") if seed % 2 else None
        self.lives = [[[] for _ in range(RECORDS)]]
        """After each change, each record's versions since its last delete."""
        self.last_delete = [0] * RECORDS

    def change(self, record):
        dice, lives = self.dice, list(self.lives[-1])
        if lives[record] and dice.random() < self.deletes:
            self.api.erase(str(record))
            lives[record], self.last_delete[record] = [], len(self.lives)
        else:
            at = lives[record][-1].at if lives[record] else START + dice.randrange(6 * 24) * HOUR
            version = Version(len(self.lives), at + dice.choice(self.steps), dice.choice(self.customers))
            self.api.send(event(str(record), iso(version.at), version.customer, v=coded(record, version)))
            lives[record] = [*lives[record], version]
        self.lives.append(lives)

    def run(self):
        dice, self.stack.automatic = self.dice, False
        for record in [*range(RECORDS), *dice.choices(range(RECORDS), range(1, RECORDS + 1), k=50)]:
            self.change(record)
        records, pace = self.stack.take_records(), dice.choice([[0, 1, 4], [0, 0, 9], [0, 5, 20]])
        assert len(records) == len(self.lives) - 1
        self.stack.deliver(records[:RECORDS])
        reads = [self.total, self.breakdown, self.ticks, self.listed, self.distinct]
        reads += [self.levels] * 4 * bool(self.seats)
        with TurnTakingRollup(self.stack, records[RECORDS:], lambda: dice.choice(pace)) as self.rollup:
            while self.rollup.counted < len(records) - RECORDS:
                self.since = self.rollup.counted
                dice.choice(reads)()
        self.since = self.rollup.counted
        for read in dict.fromkeys(reads):  # from whatever folds were saved on the way
            read()
        self.engine.store.close()

    def states(self, record):
        """Each with whether its past is kept, which it is not if the event is known to be deleted later."""
        numbers = range(RECORDS + self.since, RECORDS + self.rollup.begun + 1)
        return [(self.lives[each][record], each >= self.last_delete[record]) for each in numbers]

    def counted(self, record):
        last = (life[-1] if life else None for life, _ in self.states(record))
        return {
            each.number if each and each.customer in self.names and WINDOW.holds(each.at) else None
            for each in last
        }

    def check(self, total):
        for record, found in enumerate(decoded(total)):
            assert found in self.counted(record)

    def total(self):
        self.check(self.api.total(self.calls, **DATES))

    def breakdown(self):
        groups = self.api.usage(self.calls, path="/breakdown", by="id", **DATES)["data"]
        self.check(sum(int(each["total"]) for each in groups))

    def ticks(self):
        found = self.api.usage(self.calls, path="/timeseries", group_by="day", by="id", **DATES)
        self.check(sum(int(each["count"]) for each in found["timeseries"]))

    def listed(self):
        bounds = {"timestamp_gte": iso(WINDOW.start), "timestamp__lt": iso(WINDOW.end)}
        order = self.dice.choice(["asc", "desc"])
        found = self.api.get("/v1/events", event_type="call", customer_id="acme", order=order, **bounds)
        self.check(sum(int(each["record"]["v"]) for each in found["data"]))

    def distinct(self):
        found = self.api.total(self.values, **DATES)
        possible = [self.counted(record) for record in range(RECORDS)]
        assert sum(None not in each for each in possible) <= found <= sum(each != {None} for each in possible)

    def levels(self):
        found = self.api.usage(self.seats, path="/timeseries", group_by="day", running=True, **DATES)
        days = [decoded(each["count"]) for each in found["timeseries"]]
        for record, course in enumerate(zip(*days, strict=True)):
            lives = (life if is_kept else life[-1:] for life, is_kept in self.states(record))
            assert course in {tuple(self.holding(life, each) for each in DAY_ENDS) for life in lives}

    def holding(self, life, instant):
        """A version that keeps its timestamp holds from its arrival, which is after the window."""
        begun = [
            each for n, each in enumerate(life) if each.at <= instant and (not n or each.at > life[n - 1].at)
        ]
        return begun[-1].number if begun and begun[-1].customer in self.names else None


@pytest.mark.parametrize(
    "seeds", [range(5), pytest.param(range(5, 20), marks=pytest.mark.soak)], ids=["few", "many"]
)
def test_every_read_gives_one_of_the_right_answers(small, monkeypatch, seeds):
    reached, next_pass = Counter(), long_reads._Copying.next_pass

    def watched(copying, before, missing):
        moved_on = next_pass(copying, before, missing)
        reached.update(found=len(missing & copying._loose.keys()), gone=len(missing - copying._loose.keys()))
        return moved_on

    monkeypatch.setattr(long_reads._Copying, "next_pass", watched)
    for module in (long_reads, snapshot, checked_reads):
        monkeypatch.setattr(module, "MAX_PAGE_ITEMS", 2)
    for seed in seeds:
        monkeypatch.setattr(long_reads, "_EVENT_TIME", -1 if seed % 3 else DAY)  # mostly, copy at once
        Search(seed).run()
    assert reached["found"]
    assert reached["gone"]
