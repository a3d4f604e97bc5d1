"""Discounts and shortfalls, worked out afresh from all that a subscription has asked for its products."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from tests.support.naive.overall_terms import MINIMUM
from tests.support.naive.prices import rounded


class Sold(NamedTuple):
    start: int
    product: str
    counts_at: int


def sold(subscription, product, start, billed_at, in_advance):
    """It counts beside its statement's instant. A cancellation ends a line even if that had been closed."""
    end = min(billed_at, subscription.floors_end()) if start < subscription.floors_end() else billed_at
    return Sold(start, product, billed_at if in_advance else end - 1)


def overall_lines(subscription, statements, until):
    """Given each statement's amounts, oldest first.

    A discount is known by its statement, period and name. A shortfall is known by its type and start.
    """
    lines, totals, used = Counter(), Counter(), Counter()
    if not subscription.intervals:
        return lines
    for name, amounts in statements.items():
        periods, room = {}, sum(amounts.values())
        for each, amount in amounts.items():
            periods.setdefault(subscription.billing_period(each.counts_at), {})[each] = Fraction(amount)
        for period, left in sorted(periods.items()):
            for discount in _in_order(subscription, left):
                taken = _take(subscription, discount, period, left, used[period, discount], room)
                room -= taken
                used[period, discount] += taken
                lines[name, period[0], discount.fields["name"]] -= taken
            totals[period] += sum(left.values())
    for floor in subscription.floors(until):
        if floor.type == MINIMUM:
            period = subscription.billing_period(floor.start)
            totals[period] += (short := max(rounded(floor.amount) - totals[period], 0))
        else:
            spent = sum(
                total
                for (start, end), total in totals.items()
                if start < floor.end and floor.start < min(end, subscription.floors_end()) <= floor.term_end
            )
            short = max(rounded(floor.amount) - spent, 0)
        lines[floor.type, floor.start] += short
    return lines


def _in_order(subscription, lines):
    return dict.fromkeys(one for each in sorted(lines) for one in _listed(subscription, each))


def _listed(subscription, line):
    return subscription.overall["discounts"].at(line.start)


def _take(subscription, discount, period, left, used, room):
    """Takes it off the lines that it is for, in proportion, and returns how much."""
    fields = discount.fields

    def holds(at):
        return discount in subscription.overall["discounts"].at(at) and at < discount.ends_at

    own = [
        each
        for each in left
        if holds(each.start)
        if "discount_percent" in fields or holds(sorted([period[0], each.start, period[1] - 1])[1])
        if each.product in fields.get("product_ids", [each.product])
    ]
    base, positive = sum(left[each] for each in own), sum(left[each] for each in own if left[each] > 0)
    if "discount_amount" in fields:
        asked = fields["discount_amount"] - used
    else:
        asked = base * Fraction(fields["discount_percent"]) / 100
    taken = max(rounded(min(asked, base, sum(left.values()), room)), 0)
    for each in own:
        left[each] -= taken * left[each] / positive if left[each] > 0 else 0
    return taken
