"""A stack and the naive biller side by side, and random input that suits the state they are in."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from math import ceil
from random import Random
from unittest.mock import patch

from tests.support.client import body_of, event
from tests.support.inprocess import Crash, FakeClock
from tests.support.money import choices
from tests.support.money.books import Books
from tests.support.money.choices import MONTH, PRODUCTS, RECORDS
from tests.support.naive.biller import Biller
from tests.support.naive.subscription import Terms
from tests.support.naive.times import DAY, HOUR, NEVER, SECOND, instant, text, wall_clock
from tests.support.naive.usage import Version

_OPTIONS = (
    *("min_committed_count", "min_amount", "max_amount", "calculation_method", "credit_count"),
    *("payment_schedule", "overage_prices", "credits_expiration_in_days"),
)


class StoppableClock(FakeClock):
    """It stands still during a request whose exact instant the biller needs."""

    stopped = False

    def now(self):
        return self.time if self.stopped else super().now()

    def sleep(self, duration):
        """In whole seconds, so that a random wait does not change the rest of an example."""
        self.time += ceil(duration / SECOND) * SECOND


class World:
    def __init__(self, seed, reached, stack):
        self.random, self.reached, self.log = Random(seed), reached, []
        self.stack, self.clock = stack, stack.clock
        self.stack.automatic = False
        self.api, self.biller = self.stack.api, Biller()
        self.ids, self.catalogue, self.editions = {}, {}, Counter()
        self.books = Books(self.biller, {}, reached)
        self.records, self.in_stream = [], []
        self.committed = {}
        """The place of each item among those that were written in a race, by its sort key."""
        self.sent, self.moved, self.priced = {}, set(), []
        self.with_gaps, self.with_both = set(), set()
        """Subscriptions that at some time listed no product on the marks, or both."""

    # Drawing

    def chance(self, probability):
        return self.random.random() < probability

    def live(self):
        return [each for each in self.biller.subscriptions if not each.deleted]

    def pick(self, running=False):
        found = [each for each in self.live() if not running or self.clock.time + 1 < each.cancel_at]
        return self.random.choice(found) if found else None

    def edges(self):
        """Where pieces begin and end, up to the periods in progress."""
        found = {each.cancel_at for each in self.live()}
        for subscription in self.live():
            found |= {
                edge for each in subscription.pieces(self.clock.time) for edge in (each.start, each.end)
            }
        return sorted(found - {NEVER})

    def draw_instant(self):
        now = self.clock.time
        edges = [each for each in self.edges() if each < now + 70 * DAY]
        if edges and self.chance(0.35):
            return self.random.choice(edges) + self.random.choice([-1, 0, 0, 1])
        earliest = self.beginning - 3 * DAY if self.chance(0.6) else now - 10 * DAY
        at = self.random.randint(earliest, now + self.random.choice([0, 0, 25 * DAY]))
        return at - at % self.random.choice([1, HOUR, DAY])

    def draw_version(self, names=None, recent=False, event_type=None):
        event_type = event_type or self.random.choice(["call", "call", "user"])
        record_id = self.random.choice(RECORDS[event_type])
        name = self.random.choice(
            names or ["acme", "acme", "acme", "acme", self.ids["acme"], "old", "globex"]
        )
        old, at = self.sent.get(record_id), self.clock.time if recent else self.draw_instant()
        if old and self.chance(0.35):
            at = old.at + self.random.choice([0, 0, 1])
        version = Version(
            event_type, record_id, name, at, choices.properties(self.random, event_type, record_id)
        )
        if old and self.chance(0.1):
            version = old
        if old and version.at >= old.at and version != old:
            self.moved |= {record_id} if (version.at, name) != (old.at, old.name) else set()
            self.reached["same timestamp"] += version.at == old.at
            self.reached["record changed customer"] += name != old.name
        if not old or version.at >= old.at:
            self.sent[record_id] = version
        self.note("send", as_event(version))
        return version

    def draw_catalogue(self, product):
        self.catalogue[product] = {each: choices.rates(self.random, product) for each in self.intervals}
        self.editions[product] += 1
        return choices.configurations(self.catalogue[product])

    def draw_options(self, product):
        return choices.options(self.random, product)

    def draw_terms(self, product, old=None, interval=None):
        """New terms for the biller, and what asks the API for them."""
        interval = interval or self.random.choice([MONTH, *self.intervals])
        terms = Terms(product, PRODUCTS[product], interval, self.catalogue[product][interval])
        terms = replace(terms, edition=self.editions[product])
        terms, refresh = replace(terms, **self.draw_options(product)), False
        if self.chance(0.3):
            terms = replace(terms, rates={None: choices.price(self.random, product)}, edition=None)
        elif old and old.edition and old.interval == interval:
            refresh = self.chance(0.5)
            if not refresh:
                terms = replace(terms, rates=old.rates, edition=old.edition)
        if None not in terms.rates:
            terms = replace(terms, min_committed_count=None)  # there is no price for a shortfall
        if not refresh:
            return terms, self.product_fields(terms)
        kept = {name: getattr(old, name) for name in _OPTIONS if getattr(terms, name) is None}
        if kept.get("min_committed_count") and None not in terms.rates:
            return old, self.product_fields(old)
        return replace(terms, **kept), {**self.product_fields(terms), "refresh_prices": True}

    def draw_list(self, subscription, now, intervals_change):
        held = {each.product: each for each in subscription.terms_at(now)}
        drawn = {name: (terms, self.product_fields(terms)) for name, terms in held.items()}
        for _ in range(self.random.randint(1, 2)):
            name = self.random.choice(sorted(drawn))
            twin = name[:-1] + {"1": "2", "2": "1"}[name[-1]]
            change = self.random.choice(["terms", "terms", "swap", "swap", "remove", "add"])
            if change == "add":
                name = self.random.choice(list(PRODUCTS))
            elif change == "remove" and len(drawn) > 1:
                del drawn[name]
                continue
            elif change == "swap" and twin not in drawn:
                del drawn[name]
                name = twin
            old = held.get(name)
            keeps_interval = old and not (intervals_change and self.chance(0.3))
            drawn[name] = self.draw_terms(name, old, old.interval if keeps_interval else None)
        return [terms for terms, _ in drawn.values()], [fields for _, fields in drawn.values()]

    def product_fields(self, terms):
        return {
            "id": self.ids[terms.product],
            "payment_interval": choices.interval_fields(terms.interval),
            **({} if terms.edition else {"prices": terms.rates[None]}),
            **{name: getattr(terms, name) for name in _OPTIONS if getattr(terms, name) is not None},
        }

    def written(self, at, zone):
        """Half of the time without an offset, unless the wall clock shows that time twice."""
        local = wall_clock(at, zone)
        twice = instant(local.isoformat(), zone) != at or wall_clock(at + HOUR, zone).fold
        return local.isoformat() if self.chance(0.5) and not twice else text(at)

    # Requests

    def note(self, *words):
        self.log.append((self.clock.time, words))

    def story(self):
        told = "\n".join(" ".join([text(at), *map(str, words)]) for at, words in self.log)
        for name, its_id in self.ids.items():
            told = told.replace(its_id, f"<{name}>")
        return told

    def request(self, method, path, body, status=200):
        self.note(method, path, body)
        response = self.api.raw(method, path, body)
        assert response.status_code == status, response.text
        return body_of(response)

    @contextmanager
    def at_one_instant(self):
        stopped, self.clock.stopped = self.clock.stopped, True
        self.clock.time += not stopped
        try:
            yield self.clock.time
        finally:
            self.clock.stopped = stopped

    @contextmanager
    def noting_commits(self):
        """Time can pass between two subscriptions in one run, whose statements have the same `closed_at`."""
        transact = self.stack.store.inner.transact

        def noting(writes):
            for each in writes:
                self.committed.setdefault(each.key.sk, len(self.committed) + 1)
            return transact(writes)

        with patch.object(self.stack.store.inner, "transact", noting):
            yield

    @contextmanager
    def crashing(self, what, most_calls):
        self.stack.hook.crash_after(calls := self.random.randint(0, most_calls))
        self.note("crash after", calls, "calls")
        try:
            yield
        except Crash:
            self.reached[f"crash in {what}"] += 1
        self.stack.hook.before = None


def as_event(version):
    return event(version.record_id, text(version.at), version.name, version.event_type, **version.properties)
