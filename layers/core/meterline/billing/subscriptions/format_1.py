"""Reading a subscription of storage format 1, which kept only the times of its changes. Pure.

They are made again by the rules of release 0.2.0, as that is what they have meant since. Do not change these.
"""

from collections.abc import Sequence

from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.subscriptions.amendments import begun, differences
from meterline.billing.subscriptions.timeline import Cycle, SubscriptionItem


def timeline_of(cycle: Cycle, items: Sequence[SubscriptionItem]) -> list[SubscriptionItem]:
    timeline = [begun(item, cycle.life.start) for item in items if item.since == EARLIEST]
    for instant in sorted({edge for item in items for edge in item.cover} - {EARLIEST, LATEST}):
        timeline = _amend_now(cycle, timeline, [item for item in items if item.cover.holds(instant)], instant)
    return timeline


def _amend_now(
    cycle: Cycle, items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem], now: int
) -> list[SubscriptionItem]:
    instant = max(min(now, cycle.life.end), cycle.life.start)
    leaving, coming = differences(items, wanted)
    ends = {id(item): instant if item in leaving else item.until for item in items}
    products = {item.product_id for item in wanted}
    added = []
    for new in coming:
        period_start = cycle.period_at(new.interval, instant).start if instant < cycle.life.end else instant
        dropped = [
            each
            for each in items
            if each.aggregator_id == new.aggregator_id and each.product_id not in products
        ]
        replaced = _replaced(items, [each for each in leaving if each in dropped], new)
        if replaced:
            earliest = [each.since for each in replaced]
        else:
            # Flat fees have nothing in common, so one follows another only if they change places.
            earliest = [min(each.until, instant) for each in dropped if new.aggregator_id or each in leaving]
        own = [each.until for each in items if each.product_id == new.product_id and each not in replaced]
        since = max(period_start, *earliest, *own, EARLIEST)
        for each in replaced:
            ends[id(each)] = min(ends[id(each)], since)
        added.append(begun(new, since))
    kept = [
        item.model_copy(update={"until": ends[id(item)]}) for item in items if item.since < ends[id(item)]
    ]
    return [*kept, *added]


def _replaced(
    items: Sequence[SubscriptionItem], swapped_out: Sequence[SubscriptionItem], new: SubscriptionItem
) -> list[SubscriptionItem]:
    """The items whose part of the period in progress goes to the new one."""
    own = [each for each in items if each.product_id == new.product_id]
    last = max(own, key=lambda each: each.until, default=None)
    if last and last.until == LATEST:
        return [last]
    if swapped_out or not last:
        candidates = swapped_out
    else:  # a product that comes back, unless another has had its aggregator meanwhile
        others = (each for each in items if new.aggregator_id and each.aggregator_id == new.aggregator_id)
        candidates = [] if any(each.since >= last.until for each in others) else [last]
    return [each for each in candidates if each.interval.length == new.interval.length]
