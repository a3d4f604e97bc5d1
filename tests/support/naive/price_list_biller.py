"""The naive biller, for products that are billed in advance and for the overage of credits."""

from copy import copy
from dataclasses import dataclass, field

from tests.support.naive import prices
from tests.support.naive.biller import ADJUSTED_FOR, Biller, Closed
from tests.support.naive.rating import Rating
from tests.support.naive.subscription import OVERAGE
from tests.support.naive.usage import Definition


@dataclass
class PriceListClosed(Closed):
    """Its `pieces` are all that it has had."""

    ended: list = field(default_factory=list)
    """The pieces that it bills afterwards."""
    prepaid: set = field(default_factory=set)
    """The periods that it bills in advance, each with its interval."""
    is_open: bool = True
    """Until a statement has settled all of those as they stood at their ends."""


class OverageRating(Rating):
    def __init__(self, biller, subscription, pool, now):
        super().__init__(biller, subscription, pool, Definition("", False, "sum", ""), now)
        self.uncovered_before = biller.uncovered(biller, subscription.customer)

    def _metered(self, terms, time):
        quantity = sum(self.uncovered_before(end) - self.uncovered_before(start) for start, end in time)
        tiers = terms.rates[None]
        cost = prices.unit_cost(tiers, quantity) + prices.flat_cost(tiers, [(1, quantity)])
        return {None: quantity}, {None: cost}


class PriceListBiller(Biller):
    def __init__(self, uncovered):
        """Given a biller and a customer, `uncovered` gives the credits that went unpaid before an instant."""
        super().__init__()
        self.uncovered = uncovered

    def rating(self, subscription, pool, definitions, now, as_of):
        if pool[0].terms.aggregator == OVERAGE:
            return OverageRating(self, subscription, pool, now)
        return super().rating(subscription, pool, definitions, now, as_of)

    def unclosed(self, subscription, until):
        """By the instant of each statement to come: the pieces that end, and the periods that begin."""
        done = [(one.terms.product, one.start) for each in subscription.closed for one in each.ended]
        billed = {one for each in subscription.closed for one in each.prepaid}
        found = {
            each.due: ([], set()) for each in subscription.floors(until) if each.due > subscription.as_of
        }
        for piece in sorted(subscription.pieces(until), key=lambda each: each.start):
            if not piece.terms.in_advance():
                if subscription.due_at(piece) <= until and (piece.terms.product, piece.start) not in done:
                    found.setdefault(subscription.due_at(piece), ([], set()))[0].append(piece)
            elif piece.start <= until and (period := (piece.terms.interval, piece.period)) not in billed:
                found.setdefault(piece.start, ([], set()))[1].add(period)
                billed.add(period)
        return found

    def waits_for_events(self, subscription, at, prepaid):
        ended = (each for each in subscription.pieces(at) if subscription.due_at(each) == at)
        return not prepaid or any(each.terms.aggregator for each in ended)

    def adjustable(self, subscription, now):
        return [each for each in subscription.closed if each.is_open or _is_recent(subscription, each, now)]

    def prepaid_pieces(self, subscription, closed):
        then = subscription.as_it_stood(subscription.as_of)
        return then, [
            each
            for each in then.pieces(subscription.as_of)
            if each.terms.in_advance() and (each.terms.interval, each.period) in closed.prepaid
        ]

    def recount(self, subscription, closed, now):
        if closed.billed and not _is_recent(subscription, closed, now):
            ended = [(each.terms.product, each.start) for each in closed.ended]
            afterwards = {line: each for line, each in closed.billed.items() if line[:2] in ended}
        else:
            afterwards = self.among_all(subscription, closed.ended, closed.definitions, now)
        then, pieces = self.prepaid_pieces(subscription, closed)
        biller = copy(self)
        biller.subscriptions = [then if each is subscription else each for each in self.subscriptions]
        return afterwards | biller.among_all(then, pieces, closed.definitions, now, as_of=subscription.as_of)

    def among_all(self, subscription, pieces, definitions, now, **more):
        """For pieces of one payment schedule. Seats share their period with those of the other."""
        periods = {each.period for each in pieces}
        beside = [
            each
            for each in (subscription.pieces(max(periods)[0]) if pieces else ())
            if each.period in periods and each.terms.in_advance() != pieces[0].terms.in_advance()
        ]
        return self.lines(subscription, pieces, definitions, now, beside, **more)

    def time_changes_hands(self, subscription, now):
        """A customer has one subscription."""
        return False


def _is_recent(subscription, closed, now):
    return subscription.adjusts and now - closed.closed_at < ADJUSTED_FOR
