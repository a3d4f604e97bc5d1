"""Changing the products of a timeline at one instant. Pure.

Each function takes all the items so far and the products that are wanted, and gives all the items.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.subscriptions.phases import shortest
from meterline.billing.subscriptions.timeline import Cycle, SubscriptionItem


@dataclass(frozen=True)
class Measures:
    """What the catalogue says of the products concerned."""

    metered: Collection[str]
    """Aggregators."""
    drawing: Mapping[str, Collection[str]]
    """By credit product, the aggregators that draw on it."""

    def bills_usage(self, item: SubscriptionItem) -> bool:
        return item.aggregator_id in self.metered and any(
            rate.prices[0].type != "fee" for rate in item.tariff.rates
        )

    def follows(self, new: SubscriptionItem, old: SubscriptionItem) -> bool:
        """Whether the one can take the place of the other, so that the two should not overlap."""
        if new.given.credit_count and old.given.credit_count:
            ours, theirs = (set(self.drawing[each.product_id]) for each in (new, old))
            return ours == theirs or bool(ours & theirs)
        paid_for = (old.aggregator_id, *self.drawing.get(old.product_id, ()))
        return bool(new.aggregator_id) and new.aggregator_id in paid_for


def latest(items: Iterable[SubscriptionItem]) -> list[SubscriptionItem]:
    return [item for item in items if item.until == LATEST]


def rewound(items: Iterable[SubscriptionItem], instant: int) -> list[SubscriptionItem]:
    """As if nothing had changed from the instant on."""
    begun = (item for item in items if item.since < instant)
    return [_with(item, until=LATEST) if item.until >= instant else item for item in begun]


def amend_from(
    items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem], instant: int
) -> list[SubscriptionItem]:
    """The old terms bill up to the instant, and the new ones from it."""
    items = rewound(items, instant)
    leaving, coming = differences(items, wanted)
    ended = [_with(item, until=instant) if item in leaving else item for item in items]
    return [*ended, *(begun(item, instant) for item in coming)]


def amend_now(
    cycle: Cycle,
    items: Sequence[SubscriptionItem],
    wanted: Sequence[SubscriptionItem],
    instant: int,
    measures: Measures,
) -> list[SubscriptionItem]:
    """As `amend_from`, but a correction takes over the period, and usage that is unpaid is billed."""
    leaving, coming = differences(items, wanted)
    ends = {id(item): instant if item in leaving else item.until for item in items}
    products = {item.product_id for item in wanted}
    added = []
    for new in coming:
        dropped = [each for each in items if each.product_id not in products and measures.follows(new, each)]
        corrected = [each for each in leaving if each.product_id == new.product_id] or [
            each
            for each in dropped
            if each in leaving and each.aggregator_id and each.interval.length == new.interval.length
        ]
        if corrected:
            earliest = [each.since for each in corrected]
        elif measures.bills_usage(new):
            earliest = [min(each.until, instant) for each in dropped]
        else:
            earliest = [instant]
        own = [each.until for each in items if each.product_id == new.product_id and each not in corrected]
        period_start = cycle.period_at(new.interval, instant).start if instant < cycle.life.end else instant
        since = max(period_start, *earliest, *own, EARLIEST)
        for each in corrected:
            ends[id(each)] = min(ends[id(each)], since)
        added.append(begun(new, since))
    kept = [_with(item, until=ends[id(item)]) for item in items if item.since < ends[id(item)]]
    return [*kept, *added]


def next_period(
    cycle: Cycle, items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem], now: int
) -> int:
    """When the periods in progress of all the products that change have ended, or if none does, the first."""
    leaving, coming = differences(items, wanted)
    intervals = [item.interval for item in leaving or coming or wanted] if latest(items) else []
    grids = [cycle.grid(each) for each in intervals or [shortest([])]]
    ends = [grid.period_at(max(now, cycle.life.start)).end for grid in grids]
    return max(ends) if leaving or coming else min(ends)


def differences(
    items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem]
) -> tuple[list[SubscriptionItem], list[SubscriptionItem]]:
    """The items that end, and those that begin."""
    current = latest(items)
    return (
        [item for item in current if not any(map(item.has_terms_of, wanted))],
        [item for item in wanted if not any(map(item.has_terms_of, current))],
    )


def begun(item: SubscriptionItem, since: int) -> SubscriptionItem:
    return _with(item, since=since, until=LATEST, closed_until=EARLIEST)


def _with(item: SubscriptionItem, **fields: int) -> SubscriptionItem:
    return item.model_copy(update=fields)
