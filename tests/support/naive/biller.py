"""Charges, levels and statements, worked out afresh from the usage and the subscriptions."""

from collections import Counter
from copy import copy
from dataclasses import dataclass, field

from tests.support.naive.rating import Rating
from tests.support.naive.times import DAY, HOUR, NEVER, cut, joined, within
from tests.support.naive.usage import Usage

ADJUSTED_FOR = 400 * DAY


@dataclass
class Customer:
    names: list
    zone: str
    tax_rate: object = 0
    exempt: bool = False

    def rate(self):
        return 0 if self.exempt else self.tax_rate


@dataclass
class Closed:
    """A statement's periods, with the terms that they were closed with."""

    id: str
    period_end: int
    closed_at: int
    pieces: list
    definitions: dict
    tax_rate: object
    billed: dict = field(default_factory=dict)
    """Quantity and amount by line, with the adjustments so far."""
    paid: int = 0
    """Without what was waived."""
    forgiven: Counter = field(default_factory=Counter)
    """By whether it was billed in advance."""
    time: dict = field(default_factory=dict)
    """The stretches that it has billed, by product."""


class Biller:
    """A line is known by its product, its start, and its price group or the bound that it meets."""

    def __init__(self):
        self.usage = Usage()
        self.customers = {}
        self.definitions = {}
        self.subscriptions = []
        """Oldest first, with the deleted ones."""

    def as_at(self, instant):
        """Without the changes that are still to come."""
        then = copy(self)
        then.subscriptions = [each.as_at(instant) for each in self.subscriptions]
        return then

    def level(self, customer, definition, start, end):
        names = self.customers[customer].names
        parts = cut(start, end, self.usage.changes(definition))
        levels = [definition.total(self.usage.holding(definition, names, at)) for at, _ in parts]
        area = sum(level * (to - at) for level, (at, to) in zip(levels, parts, strict=True))
        return {
            "opening": levels[0],
            "closing": levels[-1],
            "peak": max(levels),
            "average": area / (end - start),
            "unit_hours": area / HOUR,
        }

    def charged_pieces(self, subscription, at):
        if not subscription.starts_at <= at < subscription.cancel_at:
            return []
        return [each for each in subscription.pieces(at) if at < each.period[1]]

    def unclosed(self, subscription, until):
        """The pieces that have no statement yet, by the end of their periods."""
        done = [(piece.terms.product, piece.start) for each in subscription.closed for piece in each.pieces]
        found = {}
        for piece in subscription.pieces(until):
            if subscription.due_at(piece) <= until and (piece.terms.product, piece.start) not in done:
                found.setdefault(subscription.due_at(piece), []).append(piece)
        return found

    def adjustable(self, subscription, now):
        return [
            each
            for each in subscription.closed
            if subscription.adjusts and now - each.closed_at < ADJUSTED_FOR
        ]

    def differences(self, subscription, now):
        """What a recount of each statement has more than was billed."""
        found = {}
        for closed in self.adjustable(subscription, now):
            recount = self.recount(subscription, closed, now)
            for line in {*recount, *closed.billed}:
                new, old = recount.get(line, (0, 0)), closed.billed.get(line, (0, 0))
                found[closed.id, line] = (new[0] - old[0], new[1] - old[1])
        return found

    def recount(self, subscription, closed, now):
        return self.lines(subscription, closed.pieces, closed.definitions, now)

    def time_changes_hands(self, subscription, now):
        """Whether a subscription that has ended would now bill other time than its statements have."""
        return subscription.cancel_at <= now and any(
            joined(time) != joined(closed.time[product])
            for closed in self.adjustable(subscription, now)
            for product, time in self.time_to_bill(subscription, closed).items()
        )

    def time_to_bill(self, subscription, closed):
        time = {}
        for piece in closed.pieces:
            time.setdefault(piece.terms.product, []).extend(self.own_time(subscription, piece))
        return time

    def own_time(self, subscription, piece):
        """The parts of a piece whose usage is this subscription's to bill."""
        if subscription.end_of(piece) <= piece.start:
            return []
        product = piece.terms.product
        position = self.subscriptions.index(subscription)
        mine, taken, older = [], [], []
        for number, other in enumerate(self.subscriptions):
            if other.customer != subscription.customer or piece.terms.aggregator is None:
                continue
            for closed in other.closed:
                (mine if number == position else taken).extend(closed.time.get(product, []))
            if number < position and not other.deleted:
                older += other.holds(product)
        edges = [edge for stretch in mine + taken + older for edge in stretch]
        return [
            (start, end)
            for start, end in cut(piece.start, subscription.end_of(piece), edges)
            if within(start, mine) or not within(start, taken + older)
        ]

    def billed_before(self, subscription, piece):
        """How much of a piece's time other subscriptions' statements have billed."""
        taken = [
            stretch
            for other in self.subscriptions
            if other.customer == subscription.customer and other.id != subscription.id
            for closed in other.closed
            for stretch in closed.time.get(piece.terms.product, [])
        ]
        own = self.own_time(subscription, piece)
        parts = cut(piece.start, subscription.end_of(piece), [edge for each in taken + own for edge in each])
        return sum(end - start for start, end in parts if within(start, taken) and not within(start, own))

    def rating(self, subscription, pool, definitions, now, as_of):
        return Rating(self, subscription, pool, definitions.get(pool[0].terms.aggregator), now, as_of)

    def lines(self, subscription, pieces, definitions, now, beside=(), as_of=NEVER):
        """The pieces `beside` may share a period with these, but are on another statement."""
        found = {}
        for pool in _pools([each for each in (*pieces, *beside) if each.start < subscription.cancel_at]):
            rating = self.rating(subscription, pool, definitions, now, as_of)
            own = [each for each in pool if each in pieces]
            lines = {
                (piece.terms.product, piece.start, group): figures
                for piece in own
                for group, figures in rating.lines(piece).items()
            }
            if (total := sum(amount for _, amount in lines.values())) < 0:
                lines[own[-1].terms.product, own[-1].start, "not_below_zero"] = (0, -total)
            found |= lines
        return found


def _pools(pieces):
    """Pieces that follow one another in one period and on one aggregator."""
    pools, waiting = [], sorted(pieces, key=lambda each: (each.start, each.terms.product))

    def open_to(piece):
        kind = (piece.terms.aggregator, piece.terms.interval, piece.period)
        found = [
            pool
            for pool in pools
            if kind[0] and kind == (pool[-1].terms.aggregator, pool[-1].terms.interval, pool[-1].period)
            if pool[-1].end <= piece.start
        ]
        return sorted(found, key=lambda pool: (pool[-1].terms.product != piece.terms.product, -pool[-1].end))

    def goes_on(piece):
        return any(pool[-1].terms.product == piece.terms.product for pool in open_to(piece))

    while waiting:
        waiting.remove(piece := min(waiting, key=lambda each: (each.start, not goes_on(each))))
        if found := open_to(piece):
            found[0].append(piece)
        else:
            pools.append([piece])
    return pools
