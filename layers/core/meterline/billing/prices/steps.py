"""Rating: from a product's usage in one period to the lines of its bill. Pure.

A bill is what `STEPS` make of an empty list of lines, in their order. Charges, event prices, simulations,
backtests and statements all take these steps, so a new rule of rating is one new step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Literal, NamedTuple

from meterline.base.values.numbers import ZERO, as_decimal
from meterline.billing.prices.formula import NOTHING, WHOLE, Limits, Priced, Use, price, rounded
from meterline.billing.prices.plans import Plan, PriceGroup, Rate
from meterline.metering.aggregators import Aggregator
from meterline.metering.events import Content
from meterline.metering.meters import Meter, State

Read = Callable[[Meter], State]
"""A meter's state for one customer and period."""


class Stretch(NamedTuple):
    """A share of a period's time, and the usage that held during it."""

    share: Fraction
    read: Read


def throughout(read: Read) -> list[Stretch]:
    return [Stretch(WHOLE, read)]


Bound = Literal["min_amount", "max_amount"]


@dataclass(frozen=True)
class Line:
    type: Literal["rate"] | Bound
    """What one rate charges, or what brings several rates to a bound."""
    priced: Priced
    quantity: Decimal = ZERO
    price_group: PriceGroup | None = None
    meter: Meter | None = None


@dataclass(frozen=True)
class Bill:
    lines: list[Line]

    @property
    def amount(self) -> int:
        return sum(line.priced.amount for line in self.lines)

    @property
    def rates(self) -> list[Line]:
        return [line for line in self.lines if line.type == "rate"]


@dataclass(frozen=True)
class Usage:
    """All that a step may go by."""

    plan: Plan
    aggregator: Aggregator | None
    stretches: Sequence[Stretch]
    weight: Fraction = WHOLE
    """The part of a whole period that is billed. Of metered usage it weighs only the minimums."""
    events: Sequence[Content] | None = None
    """If given, the lines that they cannot move may be left out."""

    @property
    def is_metered(self) -> bool:
        return bool(self.aggregator and self.aggregator.type == "metered")

    def goes_by_time(self, rate: Rate) -> bool:
        return not self.is_metered or rate.prices[0].type == "fee"


def price_each_rate(usage: Usage, lines: list[Line]) -> list[Line]:
    plan, aggregator, committed = usage.plan, usage.aggregator, Limits.of(usage.plan.bounds).committed
    if aggregator is None:
        (rate,) = plan.rates
        priced = price(rate.prices, [Use(WHOLE, committed=committed)], usage.weight)
        return [*lines, Line("rate", priced, Decimal(1), rate.price_group)]
    if committed is not None and usage.is_metered:
        committed *= usage.weight
    rated, grouped = [], [NOTHING] * len(usage.stretches)
    for rate, meter, fees in plan.rates_for(aggregator, usage.events):
        uses = []
        for index, (share, read) in enumerate(usage.stretches):
            # What the groups leave of a commitment falls to the last rate.
            owed = committed - grouped[index] if committed is not None and rate is plan.rates[-1] else None
            uses.append(Use(*_measured(aggregator, meter, fees, read), owed, share))
            grouped[index] += uses[-1].quantity
        priced = price(rate.prices, uses, usage.weight if usage.goes_by_time(rate) else WHOLE)
        quantity = as_decimal(sum((use.quantity * use.share for use in uses), NOTHING))
        rated.append(Line("rate", priced, quantity, rate.price_group, meter))
    return [*lines, *rated]


def keep_within_bounds(usage: Usage, lines: list[Line]) -> list[Line]:
    """An only rate takes the bound itself. Several keep their amounts, and a line makes up the rest."""
    whole, (first, *others) = Limits.of(usage.plan.bounds), usage.plan.rates
    limits = Limits(*(None if each is None else each * usage.weight for each in whole))
    if usage.is_metered and (others or not usage.goes_by_time(first)):
        limits = limits._replace(most=whole.most)
    if not others:
        return [replace(line, priced=line.priced.within(limits)) for line in lines]
    amount = Bill(lines).amount
    if (bounded := rounded(limits.clamped(Fraction(amount)))) == amount:
        return lines
    return [
        *lines,
        Line("min_amount" if amount < bounded else "max_amount", Priced(Fraction(bounded - amount))),
    ]


STEPS = (price_each_rate, keep_within_bounds)


def bill_of(usage: Usage) -> Bill:
    lines: list[Line] = []
    for step in STEPS:
        lines = step(usage, lines)
    return Bill(lines)


def _measured(
    aggregator: Aggregator, meter: Meter, fees: Meter | None, read: Read
) -> tuple[Fraction, Fraction]:
    """The quantity, and the sum of the events' own fees."""
    state = read(meter)
    quantity = aggregator.total(state)
    # A negative total that is reported as zero is priced as zero, fees included.
    counts = fees and quantity == meter.result(state)
    return Fraction(quantity), Fraction(aggregator.total(read(fees))) if fees and counts else NOTHING
