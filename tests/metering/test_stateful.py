"""Whatever happens to events, aggregators and their streams, every read equals a naive recount."""

import operator as python_operator
import os
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.values.instants import iso, parse
from meterline.metering.rollup import ledger
from meterline.metering.series import kept_folds
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline_cli.local.engines import sqlite_engine
from tests.support.audits import audit
from tests.support.client import body_of
from tests.support.inprocess import Crash, FakeClock, Harness
from tests.support.layouts import Reached, allow_format_2, keep_format_1, shrink
from tests.support.metering import (
    CUSTOMERS,
    DEFINITION_CHOICES,
    EVENT_CHOICES,
    IDS,
    INSTANTS,
    WHOLE,
    MeteringSteps,
    as_definition,
    as_event,
)
from tests.support.piecemeal import PiecemealStore
from tests.support.recount import Recount, Sent

ids = st.sampled_from(IDS)
events = st.builds(Sent, *map(st.sampled_from, EVENT_CHOICES))
definitions = st.fixed_dictionaries(
    {name: st.sampled_from(choices) for name, choices in DEFINITION_CHOICES.items()}
).map(as_definition)
ranges = st.lists(st.sampled_from([*INSTANTS, *WHOLE]), min_size=2, max_size=2, unique=True).map(sorted)
calls = st.integers(0, 18)
seeds = st.integers(0, 1000)

REACHED = Reached()


def piecemeal_stack(clock, seed):
    stack = Harness(sqlite_engine(":memory:", clock), store=partial(PiecemealStore, seed=seed))
    REACHED.watch(stack.store)
    return stack


@contextmanager
def interrupted(stack, crash):
    if crash is not None:
        stack.hook.crash_after(crash)
    with suppress(Crash, Unavailable):
        yield
    stack.hook.before = None


class Metering(MeteringSteps, RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.records = []
        self.delivered = set()

    @initialize(
        definition=definitions, batch=st.lists(events, min_size=3, max_size=6), seed=seeds, old=st.booleans()
    )
    def begin(self, definition, batch, seed, old):
        self.stack = piecemeal_stack(FakeClock(), seed)
        self.stack.automatic = False
        self.api = self.stack.api
        self.api.listen()
        if old:
            keep_format_1(self.stack)
        self.create_aggregator(definition)
        self.send_batch(batch)
        if old:
            self.catch_up()

    @rule()
    def upgrade(self):
        allow_format_2(self.stack)

    @rule(batch=st.lists(events, min_size=1, max_size=4))
    def send_new_events(self, batch):
        """Each is counted at once, as most are, so that tails fill and pages split."""
        allow_format_2(self.stack)
        for sent in batch:
            self.send(replace(sent, record_id=f"new {len(self.model.events)} {len(self.records)}"))
            self.catch_up()

    @rule(sent=events, new=st.booleans(), earlier=st.integers(0, 3), span=st.just(WHOLE) | ranges)
    def read_in_the_middle_of_a_commit(self, sent, new, earlier, span):
        """At every point of it, a read gives the total before or the total after, or waits."""
        if earlier:
            self.send_new_events([sent] * earlier)
        self.catch_up()
        aggregator, dates = self.aggregators[-1], {"start_date": iso(span[0]), "end_date": iso(span[1])}
        before = {each: self.model.total(aggregator, *span, each) for each in CUSTOMERS}
        self.send(replace(sent, record_id=f"mid {len(self.records)}") if new else sent)

        replies = []  # judged afterwards, as the rollup would catch a failed assertion

        def read(call, _):
            if call == "reveal":
                self.stack.hook.before, now = None, self.stack.clock.time
                for customer in CUSTOMERS:
                    reply = self.api.raw("GET", f"/v1/customers/{customer}/usage/{aggregator['id']}", **dates)
                    replies.append((customer, reply))
                # The commit does not wait for the reads, so their waiting takes none of its time.
                self.stack.hook.before, self.stack.clock.time = read, now

        self.stack.hook.before = read
        self.catch_up()
        self.stack.hook.before = None
        for customer, reply in replies:
            REACHED[f"read {reply.status_code} within a commit"] += 1
            allowed = (before[customer], self.model.total(aggregator, *span, customer))
            assert reply.status_code == 503 or body_of(reply)["total"] in allowed

    @rule(sent=events, span=ranges, after=st.integers(3, 9))
    def commit_in_the_middle_of_a_read(self, sent, span, after):
        self.catch_up()
        aggregator = self.aggregators[-1]
        before = self.model.total(aggregator, *span, "acme")
        self.send(replace(sent, record_id=f"under {len(self.records)}") if after % 2 else sent)
        self.stack.hook.after_calls(after, self.catch_up)
        total = self.api.total(aggregator["id"], start_date=iso(span[0]), end_date=iso(span[1]))
        self.stack.hook.before = None
        assert total in (before, self.model.total(aggregator, *span, "acme"))

    @rule(sent=events, correction=events, span=st.just(WHOLE) | ranges, after=st.integers(3, 14))
    def correct_between_breakdowns(self, sent, correction, span, after):
        """The second has the correction committed under it."""
        aggregator, dates = self.aggregators[-1], {"start_date": iso(span[0]), "end_date": iso(span[1])}

        def read():
            groups = self.api.usage(aggregator["id"], path="/breakdown", by="s", **dates)["data"]
            return {each["key"]["s"]: (each["total"], each["count"]) for each in groups}

        self.send_new_events([sent])
        assert (before := read()) == self.model.by_s(aggregator, *span, "acme")
        stored = self.model.events.get(correction.record_id, correction)
        self.send(replace(correction, at=stored.at) if after % 2 else correction)
        self.stack.hook.after_calls(after, self.catch_up)
        during, self.stack.hook.before = read(), None
        self.catch_up()
        assert read() == (now := self.model.by_s(aggregator, *span, "acme"))
        assert during in (before, now)

    @rule(after=calls, definition=definitions)
    def backfill_in_the_middle_of_a_rollup(self, after, definition):
        def build():
            with suppress(Unavailable):
                self.stack.drain("backfill")

        self.change_aggregator(definition)
        self.stack.hook.after_calls(after + 6, build)
        with interrupted(self.stack, None):
            self.catch_up()

    @rule(sent=events)
    def send(self, sent):
        assert self.api.send(as_event(sent)) == [self.model.send(sent)]

    @rule(batch=st.lists(events, min_size=1, max_size=6))
    def send_batch(self, batch):
        super().send_batch(batch)

    @rule(record_id=ids)
    def delete(self, record_id):
        assert self.api.erase(record_id) == self.model.delete(record_id)

    @rule(definition=definitions)
    def create_aggregator(self, definition):
        super().create_aggregator(definition)

    @rule(definition=definitions)
    def change_aggregator(self, definition):
        super().change_aggregator(definition)

    @rule(picks=st.lists(st.integers(0, 99), min_size=1, max_size=6), crash=st.none() | calls)
    def deliver_any_records(self, picks, crash):
        """Old and new ones, in any order, any number of times."""
        self.records += self.stack.take_records()
        chosen = [-1 - pick % len(self.records) for pick in picks]
        with interrupted(self.stack, crash):
            self.deliver([len(self.records) + position for position in chosen])

    @rule(crash=st.none() | st.integers(0, 60))
    def backfill(self, crash):
        with interrupted(self.stack, crash):
            self.stack.pumps["backfill"].step()

    @rule(after=st.integers(0, 40))
    def roll_up_in_the_middle_of_a_backfill(self, after):
        self.stack.hook.after_calls(after, self.catch_up)
        with interrupted(self.stack, None):
            self.stack.pumps["backfill"].step()

    @rule(after=calls)
    def run_two_rollups_at_once(self, after):
        self.stack.hook.after_calls(after, lambda: self.catch_up(reverse=True))
        with interrupted(self.stack, None):
            self.catch_up()

    @rule(span=ranges)
    def read(self, span):
        self.catch_up()
        self.stack.clock.sleep(span[0] % 7 * SECOND)  # reads of all customers trust the index after a while
        self.compare_all(*span)

    def teardown(self):
        if self.aggregators:
            self.read(WHOLE)
            self.stack.drain()
            assert {each["status"] for each in self.api.get("/v1/aggregators")["data"]} == {"ready"}
            self.read(WHOLE)
            self.check_messages()
            assert audit(self.stack) == []
            self.stack.store.inner.close()

    def deliver(self, positions):
        """Records are handed back only while a transaction that this has interrupted is in the way."""
        if self.stack.deliver([self.records[each] for each in positions])["batchItemFailures"]:
            assert self.stack.store.inner.is_busy
        else:
            self.delivered.update(positions)

    def catch_up(self, reverse=False):
        self.records += self.stack.take_records()
        if waiting := sorted(set(range(len(self.records))) - self.delivered, reverse=reverse):
            self.deliver(waiting)


class MidCommit(Metering):
    """Spends its steps where a transaction is half visible."""

    @rule(some=st.lists(events, min_size=8, max_size=8), span=ranges)
    def read_in_the_middle_of_many_commits(self, some, span):
        for number, sent in enumerate(some):
            self.read_in_the_middle_of_a_commit(sent, number % 2, number % 3, span)


class Crossings(RuleBasedStateMachine):
    """With records in order, however cut, repeated and interrupted, the messages are exactly these."""

    @initialize(definition=definitions, operator=st.sampled_from(["gte", "gt", "lte", "lt"]), seed=seeds)
    def begin(self, definition, operator, seed):
        self.stack = piecemeal_stack(FakeClock("2025-01-31"), seed)
        self.api, self.model, self.records, self.done = self.stack.api, Recount(), [], 0
        self.api.listen()
        if seed % 2:
            self.api.customer()
        limit = {
            "thresholds": [{"threshold_value": 2, "comparison_operator": operator}],
            "default_interval_period": None,
        }
        self.aggregator = self.api.post("/v1/aggregators", {**definition, **limit})
        self.holds = lambda total: getattr(python_operator, operator.replace("te", "e"))(total, 2)
        self.stack.automatic = False
        self.expected = []

    @contextmanager
    def expecting(self):
        licensed = self.aggregator["type"] == "licensed"
        months = list(pairwise(map(parse, ["2025-01-01", "2025-02-01", "2025-03-01"])))[
            : 1 if licensed else 2
        ]
        before = [self.model.total(self.aggregator, *month) for month in months]
        yield
        for month, old in zip(months, before, strict=True):
            new, start = self.model.total(self.aggregator, *month), iso(month[0])
            if self.holds(new) and not self.holds(old) and (licensed or start not in dict(self.expected)):
                self.expected.append((start, new))

    @rule(sent=events)
    def send(self, sent):
        with self.expecting():
            self.api.send(as_event(sent := replace(sent, customer="acme")))
            self.model.send(sent)

    @rule(record_id=ids)
    def delete(self, record_id):
        with self.expecting():
            self.api.erase(record_id)
            self.model.delete(record_id)

    @rule(back=st.integers(0, 3), ahead=st.integers(1, 5), crash=st.none() | calls)
    def deliver(self, back, ahead, crash):
        self.records += self.stack.take_records()
        batch = self.records[max(0, self.done - back) : self.done + ahead]
        with interrupted(self.stack, crash):
            assert not self.stack.deliver(batch)["batchItemFailures"]
            self.done = min(self.done + ahead, len(self.records))

    @rule(crash=calls)
    def dispatch(self, crash):
        with interrupted(self.stack, crash):
            self.stack.drain("outbox")

    def teardown(self):
        if hasattr(self, "expected"):
            self.deliver(0, 1000, None)
            self.stack.drain()
            assert sorted(
                (each["period_start"], each["total"]) for each in self.stack.sender.data()
            ) == sorted(self.expected)
            self.stack.store.inner.close()


def run(examples, machine=Metering):
    chosen = settings(
        max_examples=examples,
        stateful_step_count=30,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
        phases=[Phase.generate],
    )
    run_state_machine_as_test(seed(int(os.environ.get("METERLINE_SEED", 2025)))(machine), settings=chosen)


@pytest.fixture(autouse=True)
def _small_sizes(monkeypatch):
    shrink(monkeypatch)
    REACHED.clear()


def test_a_few_examples_equal_a_recount():
    run(10)


@pytest.mark.soak
def test_every_read_equals_a_recount():
    run(int(os.environ.get("METERLINE_EXAMPLES", 80)))
    layout = ["append", "flush", "split", "thin", "minutes", "format 1", "fold saved"]
    assert [
        each
        for each in (*layout, "read 200 within a commit", "read 503 within a commit")
        if not REACHED[each]
    ] == []


def test_each_crossing_makes_one_message():
    run(int(os.environ.get("METERLINE_EXAMPLES", 80)), Crossings)


@pytest.mark.soak
def test_the_comparison_fails_without_the_revision_check(monkeypatch):
    monkeypatch.setattr(ledger, "is_newer", lambda row, stored: True)
    with pytest.raises(AssertionError):
        run(1000)  # ends at the first wrong read


@pytest.mark.soak
def test_the_comparison_fails_without_the_tails_bound(monkeypatch):
    monkeypatch.setattr(
        Tail, "is_in_no_page", lambda tail, revision, written: revision == 1 and bool(tail.version)
    )
    with pytest.raises(AssertionError):
        run(1000)


@pytest.mark.soak
def test_the_comparison_fails_when_a_fold_is_trusted_without_its_version(monkeypatch):
    monkeypatch.setattr(kept_folds, "secret_of", lambda buckets: str(len(buckets)))
    with pytest.raises(AssertionError):
        run(1000)


@pytest.mark.soak
def test_the_comparison_fails_without_the_check_on_piecemeal_reads(monkeypatch):
    monkeypatch.setattr(Snapshot, "_verify", lambda *_, **__: None)
    monkeypatch.setattr(Snapshot, "invisible", lambda _: [])
    with pytest.raises(AssertionError):
        run(1000, MidCommit)
