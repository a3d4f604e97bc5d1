"""The search for a wrong bill, with rollups that run by themselves, and closers and spenders that race."""

from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from itertools import permutations
from math import ceil

from meterline.base.clock import MINUTE, SECOND
from tests.support.money.choices import RECORDS, properties
from tests.support.money.example import WEIGHTS, Example
from tests.support.money.world import as_event
from tests.support.naive import credits
from tests.support.naive.usage import Version

STEPS = 12
OWN_WEIGHTS = {**WEIGHTS, "deliver_again": 0, "close_in_a_race": 10, "spend_at_once": 10}


class SimulatedMoney(Example):
    def run(self):
        weights = {name: weight for name, weight in OWN_WEIGHTS.items() if self.chance(0.75)}
        self.begin()
        for step in self.random.choices(list(weights), list(weights.values()), k=STEPS):
            self.reached[step] += 1
            getattr(self, step)()
        self.stack.drain()
        self.stack.faults.end()
        self.finish()

    @contextmanager
    def at_one_instant(self):
        with self.clock.as_process("caller", stopped_at=self.clock.now()) as process:
            yield process.stopped_at

    @contextmanager
    def crashing(self, what, most_calls):
        with self.clock.as_process("caller", mortal=True):
            yield

    def catch_up(self):
        self.stack.drain("rollup")
        self.deliver([])

    def prepare_to_close(self):
        """The biller cannot know which events the rollups have reached, unless that is all of them."""
        self.catch_up()
        self.stack.drain()

    def pass_time(self):
        self.stack.drain()
        super().pass_time()
        self.stack.expire()

    def close_in_a_race(self):
        self.pass_time()
        self.prepare_to_close()
        self.hand_over_time()
        path = f"/v1/subscriptions/{self.pick().id}/close"
        closers = [self.stack.run_schedules, partial(self.api.raw, "POST", path)]
        senders = [self.send_batch] * self.random.randint(0, 1)
        self.note("closers race")
        with self.at_one_instant():
            self.stack.at_once(*self.random.choices(closers, k=2), *senders)
        self.prepare_to_close()
        self.enter_new_statements(exact=not senders)
        self.hand_over_time()

    def spend_at_once(self):
        """With few credits left. Some order of the spends has to explain all their answers."""
        self.catch_up()
        self.choose_wallet()
        now = self.away_from_edges()
        self.leave_about(self.random.choice([4, 8]), now)
        records = [(event_type, each) for event_type, some in RECORDS.items() for each in some]
        unused = [each for each in records if each[1] not in self.sent and each[1] not in self.moved]
        versions = [
            Version(kind, name, self.random.choice(self.names()), now, properties(self.random, kind, name))
            for kind, name in self.random.sample(unused, min(len(unused), 4))
        ]
        self.note("spend at once", *map(as_event, versions))
        spends = [partial(self.api.raw, "POST", "/v1/events/spend", as_event(each)) for each in versions]
        answers = [
            (each, reply.status_code)
            for each, reply in zip(versions, self.stack.at_once(*spends), strict=True)
        ]
        assert any(self.explains(order, now) for order in permutations(answers)), (
            f"no order of the spends explains {answers}"
        )
        for version, status in answers:
            self.reached[f"racing spend {status}"] += 1
            if status == 201:
                self.sent[version.record_id] = version
                self.biller.usage.send(version, now)
        self.clock.pause(2 * SECOND)  # past the fastest clock

    def explains(self, answers, now):
        usage, self.biller.usage = self.biller.usage, deepcopy(self.biller.usage)
        try:
            for version, status in answers:
                if status != self.outcome_of(version, now):
                    return False
                if status == 201:
                    self.biller.usage.send(version, now)
            return True
        finally:
            self.biller.usage = usage

    def away_from_edges(self):
        """So that all spenders see the same grants, whatever their clocks and however long they take."""
        self.clock.pause(2 * SECOND)
        while (
            credits.edges_after(self.all_grants(), self.dropped(), self.clock.time - 2 * SECOND)[0]
            < self.clock.time + 20 * MINUTE
        ):
            self.stack.drain()
            self.clock.time += 30 * MINUTE
        return self.clock.time

    def leave_about(self, wanted, now):
        balance, _ = self.expected(now)
        if balance < wanted:
            self.grant(ceil(wanted - balance), now - MINUTE)
        elif balance > wanted + 1:
            self.draw_credits(f"at {now}", int(balance - wanted))
            self.catch_up()
