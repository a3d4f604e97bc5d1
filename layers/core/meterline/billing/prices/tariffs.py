"""How one product is billed: its price groups, each with its tiers, and its bounds. Pure.

Each group has a meter of its own, which leaves out whatever an earlier group matches. So no event
is charged twice.
"""

from collections.abc import Sequence
from functools import cached_property

from meterline.base.errors import Invalid
from meterline.base.values.fields import Model
from meterline.billing.prices.tiers import Bounds, Prices
from meterline.metering.aggregators import Aggregator, Slice
from meterline.metering.events import Content
from meterline.metering.meters import Meter
from meterline.metering.meters.filters import Where


class PriceGroup(Model):
    id: str
    name: str | None


class Rate(Model):
    configuration_id: str | None = None
    price_group: PriceGroup | None = None
    where: Where | None = None
    prices: Prices


class Tariff(Model):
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
    def _meters(self) -> dict[tuple[type, str], list[tuple[Meter, Meter | None]]]:
        return {}

    def _meters_on(self, aggregator: Aggregator) -> list[tuple[Meter, Meter | None]]:
        if (name := (type(aggregator), aggregator.meter.id)) not in self._meters:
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
