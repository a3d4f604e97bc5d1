"""An edit of a subscription's products, among the changes that lie ahead of it. Pure.

An edit changes the products that it names, so a pending change to others is made again on top of it. And a
period's credits, once granted, are kept, so whatever would take some away waits for the period's end.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from meterline.billing.subscriptions.amendments import Measures, amend_from, differences, latest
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


def with_changes(items: Items, changes: Iterable[Change]) -> Items:
    for at, leaving, coming in sorted(changes, key=lambda each: each.at):
        named = _products([*leaving, *coming])
        items = amend_from(
            items, [*(each for each in latest(items) if each.product_id not in named), *coming], at
        )
    return items


def surviving(pending: Iterable[Change], items: Items, wanted: Items, measures: Measures) -> list[Change]:
    """What an edit leaves of the pending changes.

    One is dropped for a product that the edit removes or replaces, and for a credit product that it changes
    at all. What was to take the place of a product that is replaced goes with it.
    """
    leaving, coming = differences(items, wanted)
    removed = _products(leaving) - _products(wanted)
    overruled = _products(each for each in (*leaving, *coming) if each.given.credit_count) | _products(
        old
        for old in leaving
        if old.product_id in removed and any(measures.follows(new, old) for new in coming)
    )

    def stays(new: SubscriptionItem, change: Change) -> bool:
        is_newcomer = new.product_id not in _products(change.leaving)
        has_lost_its_place = any(
            old.product_id in overruled and measures.follows(new, old) for old in change.leaving
        )
        return new.product_id not in removed | overruled and not (is_newcomer and has_lost_its_place)

    return [
        Change(
            change.at,
            [each for each in change.leaving if each.product_id not in overruled],
            [each for each in change.coming if stays(each, change)],
        )
        for change in pending
    ]


def keeping_credits(
    cycle: Cycle, items: Items, wanted: Items, instant: int, measures: Measures
) -> tuple[Items, list[Change]]:
    """The products that apply from the instant, and the changes that have to wait."""
    leaving, coming = differences(items, wanted)
    newcomers = [each for each in coming if each.product_id not in _products(leaving)]
    kept: list[tuple[int, SubscriptionItem]] = []
    for old in (each for each in leaving if each.given.credit_count and instant < cycle.life.end):
        period = cycle.grid(old.interval).period_at(instant)
        heirs = [each for each in coming if each.product_id == old.product_id] or newcomers
        if heir := next((each for each in heirs if each.upgrades(old)), None):
            newcomers = [each for each in newcomers if each is not heir]
        elif instant > max(period.start, cycle.life.start):
            kept.append((period.end, old))

    def waits_for(new: SubscriptionItem, old: SubscriptionItem) -> bool:
        takes_its_place = new in newcomers and old.product_id not in _products(wanted)
        return new.product_id == old.product_id or (takes_its_place and measures.follows(new, old))

    begins = {
        new.product_id: end
        for end, old in sorted(kept, key=lambda each: each[0])
        for new in coming
        if waits_for(new, old)
    }
    changes = [
        Change(
            at,
            [old for end, old in kept if end == at],
            [new for new in coming if begins.get(new.product_id) == at],
        )
        for at in {end for end, _ in kept}
    ]
    return [*(each for each in wanted if each.product_id not in begins), *(old for _, old in kept)], changes


def _products(items: Iterable[SubscriptionItem]) -> set[str]:
    return {each.product_id for each in items}
