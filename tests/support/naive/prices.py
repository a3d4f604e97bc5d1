"""From quantities to amounts. Tiers are as the API takes them; a price group is named after its region."""

from fractions import Fraction
from math import ceil, floor

HALF = Fraction(1, 2)


def rounded(amount):
    return floor(amount + HALF) if amount >= 0 else -floor(HALF - amount)


def tax(amount, rate):
    return rounded(amount * Fraction(rate) / 100)


def fee(tiers):
    return sum(Fraction(each["amount"]) for each in tiers if each["type"] == "fee")


def charging(tiers, quantity):
    """The tiers that charge at this quantity: each one's position, and its units."""
    found, above = {}, 0
    for position, tier in enumerate(tiers):
        if tier["type"] == "fee" or (position > 0 and quantity <= above):
            break
        if tier["type"] == "bulk":
            found = {position: quantity}
        else:
            found[position] = min(quantity, tier.get("to") or quantity) - above
        above = tier.get("to")
    return found


def unit_cost(tiers, quantity):
    cost = Fraction(0)
    for position, units in charging(tiers, quantity).items():
        tier = tiers[position]
        if tier["type"] == "bps":
            cost += units * Fraction(tier["percentage"]) / 100
            continue
        buckets = Fraction(units) / tier.get("unit_count", 1)
        if tier.get("on_bucket_incomplete") == "pay_in_full":
            buckets = ceil(buckets)
        cost += buckets * Fraction(tier["amount"])
    return cost


def event_cost(tiers, values):
    """What the terms for each event add to the plain percentage."""
    tier, cost = tiers[0], Fraction(0)
    for value in values if "per_unit_fee" in tier else ():
        plain = value * Fraction(tier["percentage"]) / 100
        cost += min(plain + tier["per_unit_fee"], Fraction(tier["per_unit_cap"])) - plain
    return cost


def flat_cost(tiers, levels):
    """Given quantities with their parts of the time. Only `bulk` tiers go by that, and the others once."""
    charged = [(part, position) for part, each in levels for position in charging(tiers, each)]
    if tiers[0]["type"] != "bulk":
        charged = [(1, position) for position in {position for _, position in charged}]
    return sum(part * Fraction(tiers[position].get("flat_amount", 0)) for part, position in charged)


def by_group(rates, definition, versions):
    return {group: definition.total(found) for group, found in members_of(rates, versions).items()}


def members_of(rates, versions):
    """What matches no group goes to the price without a filter, whose name is None."""
    members = {group: [] for group in rates}
    for version in versions:
        region = version.properties["region"]
        members.get(region if region in rates else None, []).append(version)
    return members


def committed(quantities, commitment):
    """A shortfall is charged at the price without a filter."""
    shortfall = max(commitment - sum(quantities.values()), 0)
    return {group: quantity + (shortfall if group is None else 0) for group, quantity in quantities.items()}


def bounded(rates, costs, least, most):
    """Amounts by line, before rounding. With price groups, a bound is met by a line of its own."""
    if list(rates) == [None]:
        cost = costs[None] if least is None else max(costs[None], least)
        return {None: cost if most is None else min(cost, most)}
    amounts, total = dict(costs), sum(map(rounded, costs.values()))
    if most is not None and total > rounded(most):
        amounts["max_amount"] = rounded(most) - total
    elif least is not None and total < rounded(least):
        amounts["min_amount"] = rounded(least) - total
    return amounts
