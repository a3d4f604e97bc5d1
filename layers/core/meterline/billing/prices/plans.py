"""How one product is billed: its price groups, each with its tiers, and its bounds. Pure.

Each group has a meter of its own, which leaves out whatever an earlier group matches. So no event
is charged twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from meterline.base.errors import Invalid
from meterline.base.values.fields import Model
from meterline.base.values.numbers import as_decimal
from meterline.billing.prices.formula import NOTHING, WHOLE, Limits, Priced, Use, price, rounded
from meterline.billing.prices.tiers import Bounds, Prices
from meterline.metering.aggregators import Aggregator, Slice
from meterline.metering.events import Content
from meterline.metering.meters import Meter, State
from meterline.metering.meters.filters import Where

Read = Callable[[Meter], State]
"""A meter's state for one customer and period."""


class Stretch(NamedTuple):
    """A share of a period's time, and the usage that held during it."""

    share: Fraction
    read: Read


def throughout(read: Read) -> list[Stretch]:
    return [Stretch(WHOLE, read)]


class PriceGroup(Model):
    id: str
    name: str | None


class Rate(Model):
    configuration_id: str | None = None
    price_group: PriceGroup | None = None
    where: Where | None = None
    prices: Prices


@dataclass(frozen=True)
class Line:
    rate: Rate
    meter: Meter | None
    quantity: Decimal
    priced: Priced


@dataclass(frozen=True)
class Bill:
    lines: list[Line]
    adjustment: int
    """What brings several lines up to the minimum amount, or down to the maximum."""

    @property
    def amount(self) -> int:
        return sum(line.priced.amount for line in self.lines) + self.adjustment


class Plan(Model):
    rates: tuple[Rate, ...]
    """The price groups in order, and then the rate without a filter if there is one."""
    bounds: Bounds = Bounds()

    @cached_property
    def _parts(self) -> list[tuple[Slice, Slice | None]]:
        """For each rate, the slice that measures its quantity and the one that adds up its event fees."""
        parts, earlier = [], tuple[Where, ...]()
        for rate in self.rates:
            usage = Slice(
                group_id=rate.price_group.id if rate.price_group else None, also=rate.where, unless=earlier
            )
            fee = rate.prices[0].event_fee
            parts.append((usage, Slice(also=rate.where, unless=earlier, fee=fee) if fee else None))
            earlier += (rate.where,) if rate.where else ()
        return parts

    @property
    def slices(self) -> list[Slice]:
        return [each for part in self._parts for each in part if each and each != Slice()]

    @cached_property
    def _meters(self) -> dict[str, list[tuple[Meter, Meter | None]]]:
        return {}

    def _meters_on(self, aggregator: Aggregator) -> list[tuple[Meter, Meter | None]]:
        if (name := aggregator.meter.id) not in self._meters:
            self._meters[name] = [
                (aggregator.meter_of(usage), aggregator.meter_of(fees) if fees else None)
                for usage, fees in self._parts
            ]
        return self._meters[name]

    def rates_for(
        self, aggregator: Aggregator, events: Sequence[Content] | None
    ) -> list[tuple[Rate, Meter, Meter | None]]:
        """Given events, only the rates whose amounts they can move: their own, or with bounds all."""
        rates = [
            (rate, *meters) for rate, meters in zip(self.rates, self._meters_on(aggregator), strict=True)
        ]
        if events is None or any(bound is not None for _, bound in self.bounds):
            return rates
        return [each for each in rates if any(map(each[1].matches, events))]

    def meters(self, aggregator: Aggregator, events: Sequence[Content] | None = None) -> list[Meter]:
        """All that a bill reads."""
        return [meter for _, *pair in self.rates_for(aggregator, events) for meter in pair if meter]

    def check(self, path: str) -> None:
        if self.bounds.min_committed_count and len(self.rates) > 1 and self.rates[-1].where:
            raise Invalid(
                f"{path}min_committed_count", "needs a price without a filter to charge the shortfall at"
            )

    def bill(
        self,
        aggregator: Aggregator | None,
        stretches: Sequence[Stretch],
        weight: Fraction = WHOLE,
        events: Sequence[Content] | None = None,
    ) -> Bill:
        """`weight` is the part of a whole period that is billed. Given `events`, other lines may be left out.

        It weighs all of a fee and of seats. Of metered usage it weighs only the minimums.
        """
        limits = Limits.of(self.bounds)
        if aggregator is None:
            (rate,) = self.rates
            priced = price(rate.prices, [Use(WHOLE, committed=limits.committed)], limits, weight)
            return Bill([Line(rate, None, Decimal(1), priced)], 0)
        seats, alone = aggregator.type == "licensed", len(self.rates) == 1
        weighted = Limits(*(None if each is None else each * weight for each in limits))
        metered = weighted._replace(most=limits.most)
        committed = (limits if seats else metered).committed
        lines, grouped = [], [NOTHING] * len(stretches)
        for rate, meter, fees in self.rates_for(aggregator, events):
            uses = []
            for index, (share, read) in enumerate(stretches):
                # What the groups leave of a commitment falls to the last rate.
                owed = (
                    committed - grouped[index] if committed is not None and rate is self.rates[-1] else None
                )
                uses.append(Use(*_measured(aggregator, meter, fees, read), owed, share))
                grouped[index] += uses[-1].quantity
            if seats or rate.prices[0].type == "fee":
                priced = price(rate.prices, uses, limits if alone else Limits(), weight)
            else:
                priced = price(rate.prices, uses, metered if alone else Limits())
            quantity = as_decimal(sum((use.quantity * use.share for use in uses), NOTHING))
            lines.append(Line(rate, meter, quantity, priced))
        if alone:
            return Bill(lines, 0)
        amount = sum(line.priced.amount for line in lines)
        return Bill(lines, rounded((weighted if seats else metered).clamped(Fraction(amount))) - amount)


def _measured(
    aggregator: Aggregator, meter: Meter, fees: Meter | None, read: Read
) -> tuple[Fraction, Fraction]:
    """The quantity, and the sum of the events' own fees."""
    state = read(meter)
    quantity = aggregator.total(state)
    # A negative total that is reported as zero is priced as zero, fees included.
    counts = fees and quantity == meter.result(state)
    return Fraction(quantity), Fraction(aggregator.total(read(fees))) if fees and counts else NOTHING
