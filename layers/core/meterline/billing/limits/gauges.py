"""A gauge is one limit over one of its periods. There is a kind for each thing that a limit can count."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import EARLIEST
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
from meterline.metering.rollup.draft import CLOCK_SKEW


class Used(NamedTuple):
    amount: Fraction
    unrounded: Fraction
    """Money is rounded as its lines are, so an event can cost something and leave the amount as it was."""


@dataclass(frozen=True, eq=False)
class Gauge(ABC):
    subscription: Subscription
    limit: Limit
    period: Span
    next_ends: int
    """The end of the period after it."""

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
        return any(each.may_rise(event_type, old, new) for each in self.counted)

    def rises(self, readings: Readings, spend: CountedSpend, old: Content | None, new: Content) -> bool:
        """Whether the spend adds any usage, whatever that costs."""
        return self.may_rise(spend.last_spend.event_type, old, new)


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
    """Pieces that share their tiers."""

    billables: list[Billable]
    since: int | None
    """What the usage before this costs is taken off. None if the pieces count whole."""
    is_ahead: bool


@dataclass(frozen=True, eq=False)
class Money(Gauge):
    """A product's period within the limit's counts whole. Of any other, what the usage adds counts."""

    whole: Span
    """The limit's period, as it would be if the subscription neither began nor ended in it."""
    credits: Credits
    contract: Contract
    reaching: int
    """The timestamp of an event that is about to be stored."""

    @cached_property
    def _pools(self) -> list[_Pool]:
        period, horizon, now, pools = self.period, self._horizon(), self.credits.now, {}
        # A pending change moves no charge before its date, but senders' clocks may be there already.
        instant = max(self.reaching, min(horizon, now + CLOCK_SKEW))
        subscription, contract = self.subscription.as_at(instant), self.contract.as_at(instant)
        for piece in subscription.pieces_between(period.start, min(horizon, period.end - 1)):
            self.credits.store.check_deadline()
            if not self._bills_usage(piece.item):
                continue
            billable = contract.billable(subscription, piece)
            first = billable.members[0].piece
            own = subscription.cycle.grid(piece.item.interval).period_at(piece.span.start)
            pools[first.item.claim, first.span] = _Pool(
                [replace(each, pool=billable.pool) for each in billable.members],
                None if own.within(self.whole) == own else period.start,
                first.span.start > now,
            )
        return list(pools.values())

    def _in_time(self) -> Iterator[_Pool]:
        """Rating makes no storage call that would notice the deadline."""
        for pool in self._pools:
            self.credits.store.check_deadline()
            yield pool

    def _bills_usage(self, item: SubscriptionItem) -> bool:
        aggregator = self.contract.aggregators.get(item.aggregator_id or "")
        return item.is_overage or bool(aggregator and aggregator.type == "metered")

    def _horizon(self) -> int:
        """No usage is dated after this."""
        items = [each for each in self.subscription.billed_items if self._bills_usage(each)]
        event_types = {
            self.contract.aggregators[each.aggregator_id].entity for each in items if each.aggregator_id
        }
        event_types.update(self.credits.event_types if any(each.is_overage for each in items) else ())
        snapshots = self.credits.snapshots(event_types)
        in_tails = (row.timestamp for each in snapshots for row in each.tail.rows)
        return max([self.credits.now, self.reaching, *(each.head.last for each in snapshots), *in_tails])

    @cached_property
    def counted(self) -> Sequence[Wanted]:
        return [
            Wanted(event_type, meter, part)
            for pool in self._in_time()
            for billable in pool.billables
            for event_type, meter, span in self._measures(billable)
            if (part := span.within(billable.piece.span).within(self.period)).length
        ]

    def _measures(self, billable: Billable) -> Iterator[Wanted]:
        item, credits = billable.piece.item, self.credits
        if aggregator := billable.aggregator:
            yield from (Wanted(aggregator.entity, each, ALL_TIME) for each in item.tariff.meters(aggregator))
        else:
            terms = terms_of(credits.products[item.product_id], credits.aggregators, EARLIEST)
            yield from (Wanted(each.event_type, each.meter, each.span) for each in terms)

    @cached_property
    def _so_far(self) -> Sequence[Wanted]:
        """Earlier usage can take this period's to a dearer tier, or use up its credits."""
        summed = {(each.event_type, each.meter.id): each for each in self.counted if each.adds_up}
        earlier = (each._replace(span=Span(EARLIEST, self.period.end)) for each in summed.values())
        return [*self.counted, *earlier, *(each for each in self.read if not each.adds_up)]

    def may_rise(self, event_type: str, old: Content | None, new: Content) -> bool:
        return any(each.may_rise(event_type, old, new) for each in self._so_far)

    def rises(self, readings: Readings, spend: CountedSpend, old: Content | None, new: Content) -> bool:
        def is_higher(wanted: Wanted) -> bool:
            before, after = (wanted.meter.exact(readings.state(wanted, each)) for each in (None, spend))
            return after > before

        moved = (each for each in self._so_far if each.may_rise(spend.last_spend.event_type, old, new))
        return any(each.adds_up or is_higher(each) for each in moved)

    @cached_property
    def read(self) -> Sequence[Wanted]:
        return [
            Wanted(aggregator.entity, meter, _before(span, until))
            for pool in self._in_time()
            if (aggregator := pool.billables[0].aggregator)
            for wanted in wanted_by(pool.billables).values()
            for meter, span in wanted
            for until in (self.period.end, pool.since)
            if until is not None
        ]

    def used(self, readings: Readings, spend: CountedSpend | None) -> Used:
        def cost(pool: _Pool, until: int) -> Used:
            bills = in_their_pools(pool.billables, self._bills(pool, until, readings, spend))
            exact = (line.priced.exact for each in bills for line in each.lines)
            return Used(Fraction(sum(each.amount for each in bills)), sum(exact, Fraction(0)))

        amount = unrounded = Fraction(0)
        for pool in self._in_time():
            total = cost(pool, self.period.end)
            # One that has yet to begin counts once its usage costs anything.
            if pool.is_ahead and total == cost(pool, EARLIEST):
                continue
            earlier = Used(Fraction(0), Fraction(0)) if pool.since is None else cost(pool, pool.since)
            amount += total.amount - earlier.amount
            unrounded += total.unrounded - earlier.unrounded
        return Used(max(amount, Fraction(0)), unrounded)  # on bulk tiers, more usage can cost less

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
