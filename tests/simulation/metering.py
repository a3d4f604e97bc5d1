"""The search for a wrong total, with several callers at once."""

from collections import defaultdict
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, product
from math import prod
from random import Random

from meterline.base.clock import SECOND
from meterline.base.storage.items import parts_of
from meterline.base.values.instants import iso
from tests.simulation.faults import INDEX_LAG, MAX_SKEW
from tests.support.audits import audit
from tests.support.client import amounts, event, tiers
from tests.support.layouts import allow_format_2, keep_format_1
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
from tests.support.naive import prices
from tests.support.recount import Recount, Sent

CALLERS = 3
STEPS = 6
WEIGHTS = {
    "send_new_events": 10,
    "send_any": 8,
    "send_any_batch": 4,
    "send_two_versions_at_once": 2,
    "delete": 3,
    "delete_customer": 0.5,
    "read_total": 10,
    "read_breakdown": 5,
    "move_under_a_reader": 4,
    "add_aggregator": 1,
    "edit_aggregator": 2,
    "upgrade": 2,
    "ask_for_prices": 1.5,
    "wait": 2,
}
_MOST_OUTCOMES = 2000
_TIERS = tiers((2, 0), (5, 7), (None, 3))


class SimulatedMetering(MeteringSteps):
    """The model takes each change first, as a caller sends it until it is acknowledged."""

    def __init__(self, seed, reached, cloud):
        super().__init__()
        self.random, self.reached, self.stack = Random(seed), reached, cloud
        self.api, self.scheduler = cloud.api, cloud.scheduler
        self.weights = {name: weight for name, weight in WEIGHTS.items() if self.random.random() < 0.75}
        self.instants = self.random.choice([INSTANTS, INSTANTS[:3]])
        self.versions = defaultdict(lambda: [None])
        """Of each record. None is its absence."""
        self.held, self.numbers, self.deletions, self.prices, self.log = set(), count(), [], [], []
        self.counted = {}
        """For each record, the position of the oldest version that a read may still see."""

    def story(self):
        return "\n".join(self.log)

    def run(self):
        self.api.listen()
        if self.random.random() < 0.15:
            keep_format_1(self.stack)
        self.add_aggregator()
        self.send_any_batch()
        self.stack.at_once(*[self.call] * CALLERS)
        self.stack.drain()
        self.finish()

    def call(self):
        weights = self.weights or WEIGHTS
        for step in self.random.choices(list(weights), list(weights.values()), k=STEPS):
            self.reached[step] += 1
            getattr(self, step)()

    def finish(self):
        self.stack.faults.end()
        self.scheduler.pause(INDEX_LAG + 3 * SECOND)
        self.stack.drain()
        assert {self.api.deletion(each)["status"] for each in self.deletions} <= {"completed"}, "stall"
        assert {each["status"] for each in self.api.get("/v1/aggregators")["data"]} == {"ready"}, "stall"
        if self.random.random() < 0.25:  # every kind of read takes as long as all the rest
            self.compare_all(*self.draw_span())
        for aggregator, customer in product(self.aggregators, CUSTOMERS):
            usage = self.api.usage(aggregator["id"], customer)
            expected = _total_and_count(self.model, aggregator, *WHOLE, customer)
            assert (usage["total"], usage["count"]) == expected, "usage differs from the recount"
        self.check_messages()
        units = sum(units for units, _ in self.prices)
        assert sum(price for _, price in self.prices) == prices.unit_cost(_TIERS, units), (
            "prices and recount differ"
        )
        assert audit(self.stack) == [], "the audit's recount differs"

    # Drawing

    def draw(self, **fields):
        sent = Sent(*map(self.random.choice, EVENT_CHOICES))
        return replace(sent, **{"at": self.random.choice(self.instants), **fields})

    def draw_definition(self):
        return as_definition({name: self.random.choice(each) for name, each in DEFINITION_CHOICES.items()})

    def draw_span(self):
        return WHOLE if self.random.random() < 0.6 else sorted(self.random.sample([*INSTANTS, *WHOLE], 2))

    def note_step(self, *words):
        self.log.append(" ".join(map(str, [iso(self.scheduler.time), *words])))

    @contextmanager
    def holding(self, *names):
        """No other caller changes these meanwhile, so the model knows the order of their changes."""
        self.scheduler.pause(until=lambda: self.held.isdisjoint([*names, "all"]))
        self.held.update(names)
        yield
        self.held.difference_update(names)

    def expect(self, sent):
        self.note_step("send", as_event(sent))
        if (status := self.model.send(sent)) in ("created", "updated"):
            self.versions[sent.record_id].append(sent)
        return status

    def expect_delete(self, record_id):
        self.note_step("delete", record_id)
        self.versions[record_id].append(None)
        return self.model.delete(record_id)

    @property
    def reply_is_known(self):
        return not (self.scheduler.process.unsure or self.deletions)

    # Changes

    def send(self, sent):
        with self.holding(sent.record_id):
            expected, (status,) = self.expect(sent), self.api.send(as_event(sent))
            assert status == expected or not self.reply_is_known

    def send_new_events(self):
        for _ in range(self.random.randint(1, 3)):
            self.send(self.draw(record_id=f"new {next(self.numbers)}"))

    def send_any(self):
        self.send(self.draw(record_id=self.random.choice([*IDS, *self.versions])))

    def send_any_batch(self):
        batch = [self.draw() for _ in range(self.random.randint(2, 6))]
        with self.holding(*(each.record_id for each in batch)):
            for sent in batch:
                self.expect(sent)
            self.api.batch([as_event(sent) for sent in batch])

    def send_two_versions_at_once(self):
        """The later timestamp wins, whichever comes first."""
        record_id = self.random.choice(IDS)
        both = [self.draw(record_id=record_id, at=at) for at in sorted(self.random.sample(self.instants, 2))]
        with self.holding(record_id):
            for sent in both:
                self.expect(sent)
            self.stack.at_once(
                lambda: self.api.send(as_event(both[0])), lambda: self.api.batch([as_event(both[1])])
            )

    def delete(self):
        with self.holding(record_id := self.random.choice([*IDS, *self.versions])):
            expected, deleted = self.expect_delete(record_id), self.api.erase(record_id)
            assert deleted == expected or not self.reply_is_known

    def delete_customer(self):
        """It takes what was written before its request, so nothing is written while the clocks disagree."""
        with self.holding("all"):
            self.scheduler.pause(until=lambda: self.held == {"all"})
            self.scheduler.pause(2 * MAX_SKEW)
            customer = self.random.choice(CUSTOMERS)
            for sent in [each for each in self.model.events.values() if each.customer == customer]:
                self.expect_delete(sent.record_id)
            self.deletions.append(None)
            self.deletions[-1] = self.api.erase_matching("customer_id", customer_id=customer)
            self.scheduler.pause(2 * MAX_SKEW)

    def add_aggregator(self):
        with self.holding("aggregators"):
            self.note_step("add", definition := self.draw_definition())
            self.create_aggregator(definition)

    def edit_aggregator(self):
        with self.holding("aggregators"):
            self.note_step("edit", definition := self.draw_definition())
            self.change_aggregator(definition)

    def allow(self, definition):
        if definition["expression"] or definition["operation"] == "unique_count":
            self.upgrade()

    def upgrade(self):
        with self.scheduler.as_process("upgrade", mortal=False):
            allow_format_2(self.stack)

    def wait(self):
        self.stack.drain("rollup")

    def ask_for_prices(self):
        """Under both of a customer's names at once. In any order, the prices add up to that of the total."""
        with self.holding("catalogue"):
            if not hasattr(self, "payer"):
                self.payer = self.api.customer("initech")
                product = self.api.product(self.api.aggregator(entity="priced"), _TIERS)
                self.api.subscribe(product, "initech")
        self.stack.at_once(*(lambda name=name: self.ask_for_price(name) for name in ("initech", self.payer)))

    def ask_for_price(self, name):
        units, at = self.random.randint(1, 3), iso(self.scheduler.time)
        quote = self.api.price(event(f"priced {next(self.numbers)}", at, name, "priced", v=units))
        self.prices.append((units, sum(amounts(quote))))

    # Reads

    def read_total(self, **which):
        self.read("", {}, lambda reply: (reply["total"], reply["count"]), _total_and_count, **which)

    def read_breakdown(self):
        def groups(reply):
            return {each["key"]["s"]: (each["total"], each["count"]) for each in reply["data"]}

        self.read("/breakdown", {"by": "s"}, groups, Recount.by_s)

    def move_under_a_reader(self):
        """From near one end of a range to near the other. Both ends lie inside minutes that have events."""
        start, end = self.instants[0] + 1, self.instants[-1] + 2
        beyond, moving = (f"new {next(self.numbers)}" for _ in range(2))
        self.send(self.draw(record_id=beyond, customer="acme", at=end))
        self.send(sent := self.draw(record_id=moving, customer="acme", at=start))
        self.wait()

        def read():
            for _ in range(3):
                self.read_total(customer="acme", span=(start, end))

        self.stack.at_once(read, lambda: self.send(replace(sent, at=end - 1)))

    def read(self, path, query, shown, outcome, customer=None, span=None):
        """It has to count each record once, in a version that was current or in the stream meanwhile."""
        with self.holding("aggregators"):
            aggregator = self.random.choice(self.aggregators)
            customer = customer or self.random.choice(EVENT_CHOICES[1])
            (start, end), oldest = span or self.draw_span(), self.oldest_visible()
            self.note_step("read", path, customer, iso(start), iso(end), aggregator["operation"])
            dates = {"start_date": iso(start), "end_date": iso(end)}
            found = shown(self.api.usage(aggregator["id"], customer, path, **dates, **query))
        possible = [
            {each if each and each.customer == customer else None for each in versions[oldest.get(name, 0) :]}
            for name, versions in self.versions.items()
        ]
        if prod(map(len, possible)) <= _MOST_OUTCOMES:
            self.reached["read among changes"] += any(len(each) > 1 for each in possible)
            models = (_model_of(versions) for versions in product(*possible))
            assert any(found == outcome(each, aggregator, start, end, customer) for each in models), (
                f"read: {found} is no recount of {possible}"
            )

    def oldest_visible(self):
        unread = {parts_of(each["dynamodb"]["Keys"]["pk"]["S"])[-1] for each in self.stack.unread()}
        if not self.deletions:
            for name in self.versions.keys() - unread - self.held:
                self.counted[name] = len(self.versions[name]) - 1
        return dict(self.counted)


def _total_and_count(model, *asked):
    return model.total(*asked), len(model.counted(*asked))


def _model_of(versions):
    model = Recount()
    model.events = {each.record_id: each for each in versions if each}
    return model
