"""Changing the products of a timeline. Pure.

Each function takes all the items so far and the products that are wanted, and gives all the items.
"""

from collections.abc import Iterable, Sequence

from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.subscriptions.timeline import Cycle, SubscriptionItem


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
    leaving, coming = _differences(items, wanted)
    ended = [_with(item, until=instant) if item in leaving else item for item in items]
    return [*ended, *(_begun(item, instant) for item in coming)]


def amend_now(
    cycle: Cycle, items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem], now: int
) -> list[SubscriptionItem]:
    """New terms take over the period in progress where that bills no unit twice and loses none."""
    instant = max(min(now, cycle.life.end), cycle.life.start)
    leaving, coming = _differences(items, wanted)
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
        added.append(_begun(new, since))
    kept = [_with(item, until=ends[id(item)]) for item in items if item.since < ends[id(item)]]
    return [*kept, *added]


def next_period(
    cycle: Cycle, items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem], now: int
) -> int:
    """When the periods in progress of all the products that change have ended."""
    leaving, coming = _differences(items, wanted)
    grids = [cycle.grid(item.interval) for item in leaving or coming or wanted]
    return max(grid.period_at(max(now, cycle.life.start)).end for grid in grids)


def from_format_1(cycle: Cycle, items: Sequence[SubscriptionItem]) -> list[SubscriptionItem]:
    """There, `since` and `until` were the times of the changes. They are made again, in order."""
    timeline = [_begun(item, cycle.life.start) for item in items if item.since == EARLIEST]
    for instant in sorted({edge for item in items for edge in item.cover} - {EARLIEST, LATEST}):
        timeline = amend_now(cycle, timeline, [item for item in items if item.cover.holds(instant)], instant)
    return timeline


def _differences(
    items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem]
) -> tuple[list[SubscriptionItem], list[SubscriptionItem]]:
    """The items that end, and those that begin."""
    current = latest(items)
    return (
        [item for item in current if not any(map(item.has_terms_of, wanted))],
        [item for item in wanted if not any(map(item.has_terms_of, current))],
    )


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


def _begun(item: SubscriptionItem, since: int) -> SubscriptionItem:
    return _with(item, since=since, until=LATEST, closed_until=EARLIEST)


def _with(item: SubscriptionItem, **fields: int) -> SubscriptionItem:
    return item.model_copy(update=fields)
