"""A gauge is one limit over one of its periods. There is a kind for each thing that a limit can count."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.credits.counting import CountedSpend
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.draws import terms_of
from meterline.billing.limits.readings import Readings, Wanted
from meterline.billing.prices.steps import Bill
from meterline.billing.rating.contracts import Billable, Contract, Share
from meterline.billing.rating.overage import overage_bills
from meterline.billing.rating.pieces import bill_usage, in_their_pools, wanted_by
from meterline.billing.subscriptions.limits import Limit
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import SubscriptionItem
from meterline.metering.aggregators import Aggregator
from meterline.metering.events import Content
from meterline.metering.meters import Meter, State


class Used(NamedTuple):
    amount: Fraction
    unrounded: Fraction
    """Money is rounded as its lines are, so an event can cost something and leave the amount as it was."""


@dataclass(frozen=True, eq=False)
class Gauge(ABC):
    subscription: Subscription
    limit: Limit
    period: Span

    @abstractmethod
    def used(self, readings: Readings, spend: CountedSpend | None) -> Used: ...

    @property
    @abstractmethod
    def counted(self) -> Sequence[Wanted]:
        """The usage that it is for."""

    @property
    def read(self) -> Sequence[Wanted]:
        """All that `used` asks of the readings."""
        return self.counted

    def is_for(self, event_type: str, content: Content | None) -> bool:
        return any(each.takes(event_type, content) for each in self.counted)

    def may_rise(self, event_type: str, old: Content | None, new: Content) -> bool:
        return any(each.rises(event_type, old, new) for each in self.counted)


@dataclass(frozen=True, eq=False)
class Units(Gauge):
    aggregator: Aggregator

    @cached_property
    def counted(self) -> Sequence[Wanted]:
        return [Wanted(self.aggregator.entity, self.aggregator.meter, self.period)]

    def used(self, readings: Readings, spend: CountedSpend | None) -> Used:
        quantity = self.aggregator.quantity(self.aggregator.meter, readings.state(self.counted[0], spend))
        return Used(quantity, quantity)


@dataclass(frozen=True, eq=False)
class Seats(Gauge):
    """Its period says only how often a mark is announced."""

    aggregator: Aggregator

    @cached_property
    def counted(self) -> Sequence[Wanted]:
        return [Wanted(self.aggregator.entity, self.aggregator.meter, ALL_TIME)]

    @property
    def read(self) -> Sequence[Wanted]:
        return ()

    def is_for(self, event_type: str, content: Content | None) -> bool:
        """Also a version that takes a seat away, and so matches no filter."""
        return bool(content) and event_type == self.aggregator.entity

    def may_rise(self, event_type: str, old: Content | None, new: Content) -> bool:
        return self.is_for(event_type, new)

    def used(self, readings: Readings, spend: CountedSpend | None) -> Used:
        level = Fraction(readings.peak(self.aggregator, spend))
        return Used(level, level)


class _Pool(NamedTuple):
    """Pieces that share their tiers, and the bills that give the part of them which a limit counts."""

    billables: list[Billable]
    untils: list[tuple[int, int]]
    """Each is a sign, and the instant before which the usage is billed."""


@dataclass(frozen=True, eq=False)
class Money(Gauge):
    """A product's period within the limit's counts whole. Of any other, what the usage adds counts."""

    credits: Credits
    contract: Contract
    instant: int
    """Periods and changes that lie after this and after all usage do not count yet."""

    @cached_property
    def _pools(self) -> list[_Pool]:
        period, horizon, pools = self.period, self._horizon(), {}
        subscription, contract = self.subscription.as_at(horizon), self.contract.as_at(horizon)
        for piece in subscription.pieces_between(period.start, min(horizon, period.end - 1)):
            if not self._bills_usage(piece.item):
                continue
            billable = contract.billable(subscription, piece)
            first, last = billable.members[0].piece, billable.members[-1].piece
            is_inside = period.start <= first.span.start and last.span.end <= period.end
            pools[first.item.claim, first.span] = _Pool(
                [replace(each, pool=billable.pool) for each in billable.members],
                [(1, LATEST)] if is_inside else [(1, period.end), (-1, period.start)],
            )
        return list(pools.values())

    def _bills_usage(self, item: SubscriptionItem) -> bool:
        aggregator = self.contract.aggregators.get(item.aggregator_id or "")
        return item.is_overage or bool(aggregator and aggregator.type == "metered")

    def _horizon(self) -> int:
        items = [each for each in self.subscription.billed_items if self._bills_usage(each)]
        event_types = {
            self.contract.aggregators[each.aggregator_id].entity for each in items if each.aggregator_id
        }
        event_types.update(self.credits.event_types if any(each.is_overage for each in items) else ())
        snapshots = self.credits.snapshots(event_types)
        in_tails = (row.timestamp for each in snapshots for row in each.tail.rows)
        return max([self.instant, *(each.head.last for each in snapshots), *in_tails])

    @cached_property
    def counted(self) -> Sequence[Wanted]:
        return [
            Wanted(event_type, meter, part)
            for pool in self._pools
            for billable in pool.billables
            for event_type, meter, span in self._measures(billable)
            if (part := span.within(billable.piece.span).within(self.period)).length
        ]

    def _measures(self, billable: Billable) -> Iterator[Wanted]:
        item, credits = billable.piece.item, self.credits
        if aggregator := billable.aggregator:
            meters = (meter for _, meter, _ in item.tariff.rates_for(aggregator, None))
            yield from (Wanted(aggregator.entity, each, ALL_TIME) for each in meters)
        else:
            terms = terms_of(credits.products[item.product_id], credits.aggregators, EARLIEST)
            yield from (Wanted(each.event_type, each.meter, each.span) for each in terms)

    def may_rise(self, event_type: str, old: Content | None, new: Content) -> bool:
        """Earlier usage may too, as it can take this period's to a dearer tier or use up its credits."""
        earlier = {each.meter.id + each.event_type: each for each in self.counted}.values()
        so_far = (each._replace(span=Span(EARLIEST, self.period.end)) for each in earlier)
        return any(each.rises(event_type, old, new) for each in (*self.counted, *so_far))

    @cached_property
    def read(self) -> Sequence[Wanted]:
        return [
            Wanted(aggregator.entity, meter, _before(span, until))
            for pool in self._pools
            if (aggregator := pool.billables[0].aggregator)
            for wanted in wanted_by(pool.billables).values()
            for meter, span in wanted
            for _, until in pool.untils
        ]

    def used(self, readings: Readings, spend: CountedSpend | None) -> Used:
        amount = unrounded = Fraction(0)
        for pool in self._pools:
            for sign, until in pool.untils:
                for bill in in_their_pools(pool.billables, self._bills(pool, until, readings, spend)):
                    amount += sign * bill.amount
                    unrounded += sign * sum(line.priced.exact for line in bill.lines)
        return Used(amount, unrounded)

    def _bills(self, pool: _Pool, until: int, readings: Readings, spend: CountedSpend | None) -> list[Bill]:
        if not (aggregator := pool.billables[0].aggregator):
            return overage_bills(self.credits, pool.billables, spend.unsaved if spend else (), until)

        def state(meter: Meter, share: Share) -> State:
            return readings.state(
                Wanted(aggregator.entity, meter, _before(share.span, until)), spend, share.but
            )

        return [bill_usage(each, state) for each in pool.billables]


def _before(span: Span, until: int) -> Span:
    return Span(min(span.start, until), min(span.end, until))
