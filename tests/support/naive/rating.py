"""The lines of the pieces that share one period."""

from collections import Counter
from fractions import Fraction

from tests.support.naive import prices
from tests.support.naive.times import NEVER, cut, within


class Rating:
    def __init__(self, biller, subscription, pool, definition, now, as_of=NEVER):
        """Seats are taken to stay as they were at `as_of`."""
        self.usage, self.definition, self.now, self.as_of = biller.usage, definition, now, as_of
        self.names = biller.customers[subscription.customer].names
        self.seats = bool(definition and definition.licensed)
        self.times = {each.start: biller.own_time(subscription, each) for each in pool}
        self.time = [stretch for each in self.times.values() for stretch in each]
        self.weights = {}
        for each in pool:
            whole = subscription.end_of(each) - each.start
            own = _length(self.times[each.start]) if self.seats else whole
            own -= biller.billed_before(subscription, each) if definition and not self.seats else 0
            self.weights[each.start] = subscription.weight(each) * Fraction(own, whole)
        self.weight = sum(self.weights.values())

    def lines(self, piece):
        """Quantity and rounded amount, by price group or bound."""
        terms, own = piece.terms, self.times[piece.start]
        share = self.weight and self.weights[piece.start] / self.weight
        price = self._seats if self.seats else self._metered
        if self.seats:
            adds_up = terms.calculation_method == "pro_rata"
        else:
            adds_up = self.definition and self.definition.operation in ("count", "sum", "unique_count")
        before = [each for each in self.time if each[0] < piece.start]
        parts = [(share, []), (1, before + own), (-1, before)] if adds_up else [(share, self.time)]
        quantities, amounts = Counter(), Counter()
        for factor, time in parts:
            measured, costs = price(terms, time)
            quantities.update({group: each * (factor if adds_up else 1) for group, each in measured.items()})
            amounts.update({line: each * factor for line, each in costs.items()})
        scale = Fraction(_length(self.time), _length(own)) if self.seats and adds_up and own else 1
        return {line: (quantities[line] * scale, prices.rounded(amount)) for line, amount in amounts.items()}

    def _metered(self, terms, time):
        quantities, members = {None: 1}, {None: []}
        if self.definition:
            versions = [
                each for each in self.usage.current(self.definition, self.names) if within(each.at, time)
            ]
            quantities = prices.by_group(terms.rates, self.definition, versions)
            members = prices.members_of(terms.rates, versions)
        priced = prices.committed(quantities, (terms.min_committed_count or 0) * self.weight)
        costs = {
            group: prices.fee(tiers) * self.weight
            + prices.unit_cost(tiers, priced[group])
            + prices.flat_cost(tiers, [(1, priced[group])])
            + prices.event_cost(tiers, [each.properties["mark"] for each in members[group]])
            for group, tiers in terms.rates.items()
        }
        least = terms.min_amount and terms.min_amount * self.weight
        only_a_fee = list(terms.rates) == [None] and terms.is_only_fees()
        most = terms.max_amount and terms.max_amount * (self.weight if only_a_fee else 1)
        return quantities, prices.bounded(terms.rates, costs, least, most)

    def _seats(self, terms, time):
        levels = self._billed_levels(terms, time) if time else [(0, dict.fromkeys(terms.rates, 0))]
        priced = [(part, prices.committed(level, terms.min_committed_count or 0)) for part, level in levels]
        quantities, costs = {}, {}
        for group, tiers in terms.rates.items():
            quantities[group] = sum(part * level[group] for part, level in levels)
            units = sum(
                part * (prices.fee(tiers) + prices.unit_cost(tiers, level[group])) for part, level in priced
            )
            costs[group] = (
                units + prices.flat_cost(tiers, [(part, level[group]) for part, level in priced])
            ) * self.weight
        least, most = (bound and bound * self.weight for bound in (terms.min_amount, terms.max_amount))
        return quantities, prices.bounded(terms.rates, costs, least, most)

    def _billed_levels(self, terms, time):
        """Each level by price group, with the part of the whole for which it counts."""
        definition, method = self.definition, terms.calculation_method

        def level(at):
            holding = self.usage.holding(definition, self.names, min(at, self.as_of))
            return prices.by_group(terms.rates, definition, holding)

        parts = [part for stretch in time for part in cut(*stretch, self.usage.changes(definition))]
        if method == "pro_rata":
            return [(Fraction(end - start, _length(self.time)), level(start)) for start, end in parts]
        if method == "pay_in_full":
            levels = [level(start) for start, _ in parts]
            return [(1, {group: max(each[group] for each in levels) for group in terms.rates})]
        if method == "do_not_charge":
            return [(1, level(time[0][0]))]
        return [(1, level(self.now if within(self.now, time) else time[-1][1] - 1))]


def _length(stretches):
    return sum(end - start for start, end in stretches)
