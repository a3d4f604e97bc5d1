"""An edit of a subscription's products, among the changes that lie ahead of it. Pure.

An edit changes the products that it names, so a pending change to others is made again on top of it. And a
period's credits, once granted, are kept, so whatever would take some away waits for the period's end.
"""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import NamedTuple

from meterline.base.values.numbers import ZERO
from meterline.billing.subscriptions.amendments import Measures, amend_from, differences, latest, rewound
from meterline.billing.subscriptions.timeline import Cycle, SubscriptionItem

Items = Sequence[SubscriptionItem]


class Change(NamedTuple):
    at: int
    leaving: Items
    coming: Items


def changes_at(items: Items, instants: Iterable[int]) -> list[Change]:
    return [
        Change(at, [each for each in items if each.until == at], [each for each in items if each.since == at])
        for at in instants
    ]


def with_changes(
    cycle: Cycle, items: Items, changes: Iterable[Change], measures: Measures
) -> tuple[Items, list[int]]:
    """Also gives the instants. An upgrade that an edit has taken the new product from has to wait too."""
    ahead, instants = list(changes), []
    while ahead:
        ahead.remove(change := min(ahead, key=lambda each: each.at))
        named = _products([*change.leaving, *change.coming])
        wanted = [*(each for each in latest(items) if each.product_id not in named), *change.coming]
        allowed, waiting = keeping_credits(cycle, rewound(items, change.at), wanted, change.at, measures)
        items = amend_from(items, allowed, change.at)
        ahead += waiting
        instants.append(change.at)
    return items, instants


def surviving(pending: Iterable[Change], items: Items, wanted: Items, measures: Measures) -> list[Change]:
    """What an edit leaves of the pending changes.

    One is dropped for a product that the edit removes or replaces, and for a credit product that it changes
    at all. What was to take the place of a product that is replaced goes with it.
    """

    def swaps(leaving: Items, coming: Items) -> list[tuple[str, str]]:
        """Each product that goes, with each that takes its place."""
        staying = _products(leaving) & _products(coming)
        return [
            (old.product_id, new.product_id)
            for old in leaving
            for new in coming
            if staying.isdisjoint([old.product_id, new.product_id])
            and (measures.follows(new, old) or new.type == old.type == "flat_fee")
        ]

    leaving, coming = differences(items, wanted)
    overruled = _products(each for each in (*leaving, *coming) if each.given.credit_count)
    overruled |= {old for old, _ in swaps(leaving, coming)}
    kept = []
    for change in pending:
        dropped = overruled | (_products(leaving) - _products(wanted))
        dropped |= {new for old, new in swaps(change.leaving, change.coming) if old in overruled}
        kept.append(
            Change(
                change.at,
                [each for each in change.leaving if each.product_id not in overruled],
                [each for each in change.coming if each.product_id not in dropped],
            )
        )
    return kept


def keeping_credits(
    cycle: Cycle, items: Items, wanted: Items, instant: int, measures: Measures
) -> tuple[Items, list[Change]]:
    """The products that apply from the instant, and the changes that have to wait."""
    leaving, coming = differences(items, wanted)
    newcomers = sorted((each for each in coming if each.product_id not in _products(leaving)), key=_size)
    kept: list[tuple[int, SubscriptionItem]] = []
    # The largest chooses first, and takes the smallest that will do, so the order of a list plays no part.
    for old in sorted(leaving, key=_size, reverse=True):
        period = cycle.grid(old.interval).period_at(instant)
        if not (old.given.credit_count and max(period.start, cycle.life.start) < instant < cycle.life.end):
            continue
        # One that has had an allowance in this period would get a second.
        had = _products(each for each in items if each.until > period.start)
        own = [each for each in coming if each.product_id == old.product_id]
        heirs = own or [
            each for each in newcomers if measures.follows(each, old) and each.product_id not in had
        ]
        if heir := next((each for each in heirs if each.upgrades(old)), None):
            newcomers = [each for each in newcomers if each is not heir]
        else:
            kept.append((period.end, old))

    def waits_for(new: SubscriptionItem, old: SubscriptionItem) -> bool:
        takes_its_place = new in newcomers and old.product_id not in _products(wanted)
        return new.product_id == old.product_id or (takes_its_place and measures.follows(new, old))

    kept.sort(key=lambda each: each[0])
    begins = {new.product_id: end for end, old in kept for new in coming if waits_for(new, old)}
    changes = [
        Change(
            at,
            [old for end, old in kept if end == at],
            [new for new in coming if begins.get(new.product_id) == at],
        )
        for at in {end for end, _ in kept}
    ]
    return [*(each for each in wanted if each.product_id not in begins), *(old for _, old in kept)], changes


def _size(item: SubscriptionItem) -> tuple[Decimal, str]:
    return item.given.credit_count or ZERO, item.product_id


def _products(items: Iterable[SubscriptionItem]) -> set[str]:
    return {each.product_id for each in items}
