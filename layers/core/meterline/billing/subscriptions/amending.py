"""What a `PUT` makes of a subscription's products: from when they apply, and what then lies ahead. Pure."""

from collections.abc import Sequence

from meterline.base.errors import Invalid
from meterline.base.values.changes import echoes
from meterline.base.values.instants import iso
from meterline.base.values.zones import GivenTime
from meterline.billing.subscriptions import amendments, edits
from meterline.billing.subscriptions.amendments import Measures
from meterline.billing.subscriptions.schema import MAX_PRODUCTS, SubscriptionChanges
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import SubscriptionItem


def amended(
    old: Subscription,
    fields: SubscriptionChanges,
    wanted: Sequence[SubscriptionItem],
    measures: Measures,
    now: int,
) -> Subscription:
    if fields.pending_change is not None and not echoes(fields.pending_change, old.shown(now).pending_change):
        cause = "is read-only, and is not what the subscription has now"
        raise Invalid("pending_change", f"{cause}; replace it with apply_at, or drop it with null")
    items: Sequence[SubscriptionItem] = old.without_pending(now)
    later = []
    if fields.pending_change is not None and (not fields.apply_at or fields.apply_at.value == "now"):
        later = edits.surviving(edits.changes_at(old.items, old.pending(now)), items, wanted, measures)
    if fields.apply_at:
        instant = _applied_at(old, fields.apply_at, items, wanted, now)
        items = amendments.rewound(items, instant)
    else:
        instant = max(min(now, old.end), old.start)
        _check_intervals(items, wanted)
    wanted, waiting = edits.keeping_credits(old.cycle, items, wanted, instant, measures)
    if fields.apply_at:
        items = amendments.amend_from(items, wanted, instant)
    else:
        items = amendments.amend_now(old.cycle, items, wanted, instant, measures)
    items, instants = edits.with_changes(old.cycle, items, [*later, *waiting], measures)
    new, instants = old.with_items(items), [*([instant] if fields.apply_at else []), *instants]
    for at in (instant, *instants):
        if not 0 < (count := len(new.held_at(at))) <= MAX_PRODUCTS:
            cause = f"would be {count} at {iso(at)}, with the pending change, and must be 1 to {MAX_PRODUCTS}"
            raise Invalid("products", cause)
    ahead = (at for at in instants if at > max(min(now, old.end - 1), old.start))
    return new.model_copy(update={"pending_at": min(ahead, default=None)})


def _check_intervals(items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem]) -> None:
    intervals = {item.product_id: item.interval.length for item in amendments.latest(items)}
    for index, item in enumerate(wanted):
        if intervals.get(item.product_id, item.interval.length) != item.interval.length:
            raise Invalid(f"products.{index}.payment_interval", "can change only with apply_at")


def _applied_at(
    old: Subscription,
    given: GivenTime,
    items: Sequence[SubscriptionItem],
    wanted: Sequence[SubscriptionItem],
    now: int,
) -> int:
    if given.value == "next_period":
        instant = amendments.next_period(old.cycle, items, wanted, now)
    elif given.value == "now":
        instant = max(now, old.start, old.closed_until)
    else:
        instant = given.in_zone(old.timezone, "apply_at")
    if instant < old.start:
        raise Invalid("apply_at", f"is before the subscription starts, at {iso(old.start)}")
    if instant >= old.end:
        raise Invalid("apply_at", f"is not before the subscription ends, at {iso(old.end)}")
    if instant < old.closed_until:
        raise Invalid("apply_at", f"is in a closed period; choose {iso(old.closed_until)} or later")
    return instant
