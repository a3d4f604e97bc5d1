"""Rating: from a product's usage in one period to the lines of its bill. Pure.

A bill is what `STEPS` make of an empty list of lines, in their order. Charges, event prices, simulations,
backtests and statements all take these steps, so a new rule of rating is one new step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal, NamedTuple

from meterline.billing.prices.formula import NOTHING, WHOLE, Acting, Priced, Use, acting_bound, price, rounded
from meterline.billing.prices.old_rules import has_old_rules
from meterline.billing.prices.tariffs import PriceGroup, Rate, Tariff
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


Bound = Literal["min_amount", "max_amount", "not_below_zero"]
PartName = Literal["all", "nothing", "to_end", "to_start"]


@dataclass(frozen=True)
class Line:
    type: Literal["rate"] | Bound
    """What one rate charges, or what brings several rates to a bound."""
    priced: Priced
    quantity: Fraction = NOTHING
    price_group: PriceGroup | None = None
    meter: Meter | None = None
    parts: tuple[tuple[PartName, Fraction, "Line"], ...] = ()
    """Of a piece that shares its period: the lines that it is the sum of, each with its factor."""
    unpriced: int = 0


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

    tariff: Tariff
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
    tariff, aggregator, count = usage.tariff, usage.aggregator, usage.tariff.bounds.min_committed_count
    weight = usage.weight if usage.is_metered else WHOLE
    committed = None if count is None else Acting("min_committed_count", count, weight)
    if aggregator is None:
        (rate,) = tariff.rates
        priced = price(rate.prices, [Use(WHOLE, committed=committed and committed.limit)], usage.weight)
        return [*lines, Line("rate", priced, WHOLE, rate.price_group)]
    rated, grouped = [], [NOTHING] * len(usage.stretches)
    for rate, meter, fees in tariff.rates_for(aggregator, usage.events):
        uses = []
        for index, (share, read) in enumerate(usage.stretches):
            # What the groups leave of a commitment falls to the last rate.
            owed = committed.limit - grouped[index] if committed and rate is tariff.rates[-1] else None
            uses.append(Use(*_measured(aggregator, meter, fees, read), owed, share))
            grouped[index] += uses[-1].quantity
        weight = usage.weight if usage.goes_by_time(rate) else WHOLE
        priced = price(rate.prices, uses, weight, flats_by_time=not has_old_rules(aggregator))
        if committed and any(use.committed is not None and use.committed > use.quantity for use in uses):
            priced = replace(priced, bounds=(committed,))
        quantity = sum((use.quantity * use.share for use in uses), NOTHING)
        rated.append(Line("rate", priced, quantity, rate.price_group, meter))
    return [*lines, *rated]


def keep_within_bounds(usage: Usage, lines: list[Line]) -> list[Line]:
    """An only rate takes the bound itself. Several keep their amounts, and a line makes up the rest."""
    bounds, (first, *others) = usage.tariff.bounds, usage.tariff.rates
    is_whole = usage.is_metered and (others or not usage.goes_by_time(first))
    weights = usage.weight, WHOLE if is_whole else usage.weight
    if not others:
        return [
            replace(line, priced=line.priced.within(acting_bound(bounds, line.priced.exact, *weights)))
            for line in lines
        ]
    amount = Bill(lines).amount
    bound = acting_bound(bounds, Fraction(amount), *weights)
    if not (bound and (rest := rounded(bound.limit) - amount)):
        return lines
    return [*lines, Line("min_amount" if rest > 0 else "max_amount", Priced(Fraction(rest), bounds=(bound,)))]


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
    quantity = aggregator.quantity(meter, state := read(meter))
    # Release 0.2.0 dropped every fee once refunds had taken the total below zero.
    if not fees or (has_old_rules(aggregator) and meter.exact(state) < quantity == 0):
        return quantity, NOTHING
    return quantity, aggregator.quantity(fees, read(fees))
