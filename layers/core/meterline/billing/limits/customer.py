"""All of one customer's limits. They are read with its credits, so that one guard serves both."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

from meterline.base.storage import Key, Put, Store
from meterline.base.values.calendar import Span
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.credits.counting import CountedSpend
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.stored import LimitNotes
from meterline.billing.limits.gauges import Gauge, Money, Seats, Units, Used
from meterline.billing.limits.readings import Readings
from meterline.billing.prices.periods import Grid
from meterline.billing.rating.claims import claims_keys
from meterline.billing.rating.contracts import Contract
from meterline.billing.subscriptions.limits import Limit, aggregator_ids, can_be_limited
from meterline.billing.subscriptions.stored import Subscription
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.accounts import Account
from meterline.metering.events import Content, Incoming


@dataclass
class Limits:
    credits: Credits
    saved_sums: bool = True
    reaching: int = EARLIEST
    """The timestamp of an event that is about to be stored."""
    _readings: dict[Gauge, Readings] = field(default_factory=dict)
    _used: dict[tuple[Gauge, bool], Used] = field(default_factory=dict)

    @classmethod
    def read(cls, store: Store, workspace: str, account: Account, spend: Incoming | None = None) -> "Limits":
        ahead = partial(_likely_keys, spend.identity.event_type if spend else None)
        credits = Credits(store, workspace, account, also=ahead)
        return cls(credits, reaching=spend.content.timestamp if spend else EARLIEST)

    @cached_property
    def present(self) -> list[Gauge]:
        """Those of the periods in progress."""
        now = self.credits.now
        return [one for each in self._subscriptions for one in self._gauges(each, now, lasting=True)]

    def at(self, instant: int) -> list[Gauge]:
        """The present ones, and any others that hold an instant. Seats of the past have none of their own."""
        gauges = {(each.subscription.id, each.limit, each.period): each for each in self.present}
        for subscription in self._subscriptions:
            for each in self._gauges(subscription, instant, lasting=False):
                if not (isinstance(each, Seats) and instant < self.credits.now):
                    gauges.setdefault((subscription.id, each.limit, each.period), each)
        return list(gauges.values())

    def ended(self, since: int) -> list[Gauge]:
        """For each limit, that of the last period which is over, if it ended after `since`."""
        now, found = self.credits.now, {}
        for subscription in self._subscriptions:
            present = (each for each in self.present if each.subscription.id == subscription.id)
            starts = {subscription.overall.period_at(now).start, *(each.period.start for each in present)}
            for end in sorted(starts if now < subscription.end else [subscription.end]):
                for each in self._gauges(subscription, end - 1, lasting=False) if end > since else ():
                    if each.period.end == end and not isinstance(each, Seats):
                        found[subscription.id, each.limit.code] = each
        return list(found.values())

    def used(self, gauge: Gauge, spend: CountedSpend | None = None) -> Used:
        if (key := (gauge, bool(spend))) not in self._used:
            self._used[key] = gauge.used(self._readings[gauge], spend)
        return self._used[key]

    def rises(self, gauge: Gauge, spend: CountedSpend, old: Content | None, new: Content) -> bool:
        return gauge.rises(self._readings[gauge], spend, old, new)

    def renewals(self) -> list[Put]:
        return [one for each in dict.fromkeys(self._readings.values()) for one in each.renewals()]

    def notes(self) -> LimitNotes:
        """With what to read ahead, and when to look again."""
        now, present = self.credits.now, self.present
        has_money = any(isinstance(each, Money) for each in present)
        aggregators = aggregator_ids(each.limit for each in present)
        edges = [each.period.end for each in present]
        for subscription in (each for each in self._subscriptions if each.limits_from(now)):
            edges += (each.since for each in subscription.phases)
            edges += (edge for each in subscription.items for edge in each.cover if has_money)
        return LimitNotes(
            next_look=min((each for each in edges if each > now), default=LATEST),
            aggregator_ids=tuple(sorted(aggregators.union(self._contract.aggregators if has_money else ()))),
            event_types=tuple(sorted({one.event_type for each in present for one in each.counted})),
            subscription_ids=tuple(dict.fromkeys(each.subscription.id for each in present)),
            has_money=has_money,
        )

    @cached_property
    def _subscriptions(self) -> list[Subscription]:
        return [each for each in self.credits.subscriptions if any(phase.limits for phase in each.phases)]

    @cached_property
    def _contract(self) -> Contract:
        return Contract.load(self.credits.store, self.credits.workspace, self.credits.customer)

    def _gauges(self, subscription: Subscription, instant: int, lasting: bool) -> list[Gauge]:
        if not subscription.cycle.life.holds(instant):
            return []
        credits, cycle = self.credits, subscription.cycle
        in_force = list(_in_force(subscription, instant, credits.now))
        names = aggregator_ids(limit for limit, _ in in_force)
        found = AGGREGATORS.find_many(credits.store, credits.workspace, names)
        gauges: list[Gauge] = []
        for limit, grid in in_force:
            whole = grid.period_at(instant)
            common = subscription, limit, whole.within(cycle.life), grid.period_at(whole.end).end
            if not limit.aggregator_id:
                gauges.append(Money(*common, whole, credits, self._contract, self.reaching))
            # That of a limit which is over may have been deleted or changed.
            elif (stored := found.get(limit.aggregator_id)) and can_be_limited(stored.value):
                kind = Seats if stored.value.type == "licensed" else Units
                gauges.append(kind(*common, stored.value))
        wanted = (one for each in gauges for one in each.read)
        readings = Readings(credits, wanted, subscription.id if self.saved_sums else None, lasting)
        self._readings |= dict.fromkeys(gauges, readings)
        return gauges


def _in_force(subscription: Subscription, instant: int, now: int) -> Iterator[tuple[Limit, Grid]]:
    """The period that holds the instant goes by the limit as it is now, or was at its end."""
    since_then = Span(instant, max(instant, min(now, subscription.end - 1)) + 1)
    for phase, cover in subscription.overall.covers():
        for limit in phase.limits if cover.within(since_then).length else ():
            grid = subscription.cycle.grid(limit.interval or phase.interval)
            if cover.holds(min(since_then.end, grid.period_at(instant).end) - 1):
                yield limit, grid


def _likely_keys(event_type: str | None, credits: Credits) -> Iterator[Key]:
    workspace, notes = credits.workspace, credits.guard.limits or LimitNotes()
    yield from (AGGREGATORS.key(workspace, each) for each in notes.aggregator_ids)
    event_types = {event_type} if event_type else set()
    if notes.has_money or not event_type:
        event_types.update(notes.event_types)
    yield from credits.usage_keys(event_types, notes.subscription_ids)
    if notes.has_money:
        yield from claims_keys(workspace, credits.account)
