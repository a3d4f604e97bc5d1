"""Those who send requests during the race. All of them crowd on a few customers."""

import random
from collections import defaultdict
from dataclasses import replace
from itertools import count

from meterline.base.clock import DAY, HOUR, MINUTE, SECOND
from tests.race import checks
from tests.race.cluster import SKEW
from tests.race.world import END, SPENT_ON, START, body
from tests.support.recount import Sent


class Caller:
    WEIGHTS = {
        "insert": 8,
        "insert_batch": 2,
        "replace": 3,
        "move": 3,
        "resend": 1,
        "delete": 2,
        "visit": 4,
        "change_seat": 3,
        "delete_seat": 1,
        "spend": 4,
        "ask_price": 3,
        "order_price": 2,
        "shuffle": 2,
        "read": 2,
    }

    def __init__(self, cluster, world, name):
        self.steps = 0
        self._cluster, self._world, self._api, self._name = cluster, world, world.api, name
        self._random = random.Random(f"{cluster.seed} {name}")
        self._ids = (f"{name}-{n}" for n in count())
        self._sent = defaultdict(dict)
        """By event type, the last version of each of its records, deleted or not."""

    def run(self, steps):
        """Deals from a shuffled deck, so every operation has its turn."""
        deck = []
        for _ in range(steps):
            if not deck:
                deck = [name for name, weight in self.WEIGHTS.items() for _ in range(weight)]
                self._random.shuffle(deck)
            getattr(self, operation := deck.pop())()
            self._cluster.note(operation)
            self._cluster.wait_until(self._cluster.keeps_up, "the rollups")
            self.steps += 1

    def prepare(self):
        """So that there is something to change from the first step on."""
        self.insert_batch()
        self.change_seat()
        self._send("steady", *(self._new("acme") for _ in range(20)))

    def insert(self):
        self._send("call", self._new(self._customer()))

    def insert_batch(self):
        self._send("call", *(self._new(self._customer()) for _ in range(self._random.randint(5, 30))))

    def replace(self):
        """Some are dated before the stored version, and so change nothing."""
        old = self._old("call")
        at = self._random.choice([old.at, self._later(old), self._instant()])
        self._send("call", replace(old, at=at, v=self._random.randint(1, 30)))

    def move(self):
        old = self._old("call")
        self._send("call", replace(old, at=self._later(old), customer=self._name_of(self._customer())))

    def resend(self):
        self._send("call", self._old("call"), self._old("call"))

    def delete(self):
        self._delete("call", *{self._old("call").record_id for _ in range(self._random.choice([1, 1, 5]))})

    def visit(self):
        """Visits are never changed, so it is known which thresholds they cross."""
        self._send("visit", self._new(self._random.choice(["acme", "acme", "globex", "newcomer"])))

    def change_seat(self):
        versions = [self._new(self._seat_holder())]
        if self._sent["seat"] and self._random.random() < 0.7:
            versions[0] = replace(
                versions[0], record_id=(old := self._old("seat")).record_id, at=self._later(old)
            )
        if self._random.random() < 0.3:
            versions.append(replace(versions[0], at=self._later(versions[0]), s=self._random.choice("ab")))
        self._send("seat", *versions)

    def delete_seat(self):
        self._delete("seat", self._old("seat").record_id)

    def spend(self):
        """All spend one customer's credits until those run out, and then go on to the next."""
        world = self._world
        refused = [each.customer for each in list(world.spends) if not each.accepted]
        customer = next((each for each in world.prepaid if refused.count(each) < 2), world.prepaid[-1])
        sent = replace(self._new(customer), customer=customer, v=self._random.randint(1, 9))
        if not world.spend(self._random.choice(SPENT_ON), sent):
            self._cluster.note("refused spend")

    def ask_price(self):
        sent = self._priced()
        self._world.quotes.append(self._api.price(body("job", sent)))
        self._note("job", sent)

    def order_price(self):
        sent = self._priced()
        reply = self._api.post("/v1/events", body("job", sent), with_price_calculation="true")
        self._world.promised.add(reply["calculation_id"])
        self._note("job", sent)

    def shuffle(self):
        """Changes when an event happened and under which name, but no total."""
        old = self._old("steady")
        self._send("steady", replace(old, at=self._later(old), customer=self._name_of("acme")))

    def read(self):
        checks.steady_read(self._world, self._api)

    def _priced(self):
        """All of this type are priced, and none is deleted, so their prices have to add up."""
        new = replace(self._new("globex"), at=END - self._random.randint(HOUR, 5 * DAY))
        if self._sent["job"] and self._random.random() < 0.3:
            old = self._old("job")
            return replace(new, record_id=old.record_id, at=self._later(old))
        return new

    def _customer(self):
        return self._random.choice(["acme"] * 5 + ["globex", "globex", "newcomer", "stray"])

    def _seat_holder(self):
        return self._random.choice(["acme", "acme", "globex"])

    def _name_of(self, customer):
        names = self._world.names.get(customer, [customer])
        return self._random.choice([*names, names[-1], names[-1]])

    def _new(self, customer):
        value, state = self._random.randint(1, 30), self._random.choice("aab")
        return Sent(next(self._ids), self._name_of(customer), self._instant(), value, state)

    def _old(self, event_type):
        """Mostly a recent one, whose last change may still be on its way."""
        versions = list(self._sent[event_type].values())
        return self._random.choice(versions[self._random.choice([0, -3, -1]) :])

    def _instant(self):
        """Half of them crowd in one hour, which then gets finer buckets."""
        if self._random.random() < 0.5:
            return END - 2 * DAY + self._random.randrange(HOUR)
        return self._random.randrange(START + HOUR, END - DAY)

    def _later(self, old):
        step = self._random.choice([MINUTE, HOUR, 4 * DAY])
        return old.at + self._random.randint(1, max(1, min(step, (END - HOUR - old.at) // 2)))

    def _send(self, event_type, *versions):
        self._world.send(event_type, *versions)
        for each in versions:
            self._remember(event_type, each)

    def _note(self, event_type, sent):
        self._world.note(event_type, sent)
        self._remember(event_type, sent)

    def _remember(self, event_type, sent):
        self._sent[event_type].pop(sent.record_id, None)
        self._sent[event_type][sent.record_id] = self._world.events[event_type].events[sent.record_id]

    def _delete(self, event_type, *record_ids):
        self._api.erase(*record_ids, event_type=self._random.choice([event_type, None]))
        for each in record_ids:
            self._world.forget(event_type, each)


class Leaver(Caller):
    """Deletes a customer's events and an event type in bulk, and goes on changing them under the jobs."""

    WEIGHTS = {
        "insert": 1,
        "replace": 3,
        "move": 2,
        "resend": 3,
        "delete": 1,
        "change_seat": 3,
        "scribble": 2,
    }

    def prepare(self):
        self._send("call", *(self._new("leaver") for _ in range(120)))
        self._send("scratch", *(self._new(self._customer()) for _ in range(30)))
        for _ in range(5):
            self.change_seat()

    def scribble(self):
        self._send("scratch", self._old("scratch"), self._new(self._customer()))

    def delete_in_bulk(self):
        cluster, world = self._cluster, self._world
        # One shard falls behind, so some of the events have no row yet when the jobs begin.
        behind = self._random.choice(cluster.shards["rollup"])
        behind.held = True
        self.insert_batch()
        self.run(5)
        self._outwait_skew()
        for shard in cluster.shards["backfill"]:
            shard.held = True
        world.deletions.append(self._api.erase_matching("customer_id", customer_id="leaver"))
        world.deletions.append(self._api.erase_matching("event_type", event_type="scratch"))
        for event_type, versions in self._sent.items():
            for sent in versions.values():
                if event_type == "scratch" or world.owner_of(sent.customer) == "leaver":
                    world.forget(event_type, sent.record_id)
        self._outwait_skew()
        self.run(3)
        for shard in cluster.shards["backfill"]:
            shard.held = False
        self.run(10)
        behind.held = False
        cluster.note("delete_in_bulk")

    def _outwait_skew(self):
        """An event that is sent closer than this to the request may fall either way."""
        self._cluster.sleep(SKEW / SECOND + 0.1)

    def _customer(self):
        return self._random.choice(["leaver", "leaver", "leaver", "acme"])

    def _seat_holder(self):
        return "leaver"

    def _old(self, event_type):
        return self._random.choice(list(self._sent[event_type].values()))
