"""What a `PUT` makes of a subscription's terms: from when they apply, and what then lies ahead. Pure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from meterline.base.errors import Conflict, Invalid
from meterline.base.values.instants import LATEST, iso
from meterline.base.values.zones import GivenTime
from meterline.billing.subscriptions import amendments, edits
from meterline.billing.subscriptions.amendments import Measures
from meterline.billing.subscriptions.rephasing import Rephasing, check_amounts_keep_their_period, rephased
from meterline.billing.subscriptions.schema import MAX_PRODUCTS
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import SubscriptionItem


class Amendment(NamedTuple):
    products: Sequence[SubscriptionItem] | None
    """None leaves them, with what is pending for them."""
    overall: Mapping[str, Any]
    """The fields of a phase that are given."""
    apply_at: GivenTime | None
    drops_pending: bool


def amended(old: Subscription, amendment: Amendment, measures: Measures, now: int) -> Subscription:
    leaves_plans_products = amendment.drops_pending and _waits_for_plans_products(old, now)
    if amendment.drops_pending:
        old = old.as_at(now).model_copy(update={"pending_at": None})
    wanted, apply_at = amendment.products, amendment.apply_at
    instant = applied_at(old, apply_at, wanted, now) if apply_at else max(min(now, old.end), old.start)
    keeps_pending = not apply_at or apply_at.value == "now"
    new, instants = old, old.pending(now)
    if wanted is not None:
        if not keeps_pending:
            _check_no_plan_ahead(old, now)
        new, instants = _with_products(old, wanted, instant, bool(apply_at), keeps_pending, measures, now)
    changes_products = wanted is not None and any(amendments.differences(old.without_pending(now), wanted))
    changes_products, today = changes_products or leaves_plans_products, max(now, old.start)
    edit = Rephasing(amendment.overall, instant, today, not apply_at, keeps_pending, changes_products)
    new = rephased(old, new, edit)
    check_amounts_keep_their_period(old, new, amendment.overall)
    check_never_empty(new, instant)
    instants = [*instants, *(each.since for each in new.phases)]
    ahead = (at for at in instants if at > max(min(now, old.end - 1), old.start))
    return new.model_copy(update={"pending_at": min(ahead, default=None)})


def check_never_empty(subscription: Subscription, since: int) -> None:
    """Without products it is a free plan, which is nothing but its limits."""
    edges = {*(each.until for each in subscription.items), *(each.since for each in subscription.phases)}
    for at in sorted(each for each in {since, *edges} if since <= each < LATEST):
        if not (subscription.held_at(at) or (subscription.phases and subscription.overall.at(at).limits)):
            when = "" if at == since else f" at {iso(at)}, with the pending change"
            raise Invalid("products", f"would be 0{when}; give at least one product, or limits, or a plan_id")


def _waits_for_plans_products(old: Subscription, now: int) -> bool:
    """As after a move to a plan with fewer credits."""
    if not (present := old.phase(now)):
        return False
    return any(
        old.held_at(at) != old.held_at(at - 1)
        and old.overall.at(at).plan == present.plan
        and "products" not in old.overall.at(at).own_terms
        for at in old.pending(now)
    )


def _check_no_plan_ahead(old: Subscription, now: int) -> None:
    """It would go on to that plan, but without the plan's products."""
    present = old.phase(now)
    for at in old.pending(now) if present else ():
        if present and (plan := old.overall.at(at).plan) and plan != present.plan:
            cause = f"The products would replace those of its move to the plan {plan.id} at {iso(at)}"
            raise Conflict(f"{cause}; give plan_id beside them, or apply_at now, or pending_change null")


def _with_products(
    old: Subscription,
    wanted: Sequence[SubscriptionItem],
    instant: int,
    is_dated: bool,
    keeps_pending: bool,
    measures: Measures,
    now: int,
) -> tuple[Subscription, list[int]]:
    """Also gives the instants at which the products change."""
    items: Sequence[SubscriptionItem] = old.without_pending(now)
    later = []
    if keeps_pending:
        later = edits.surviving(edits.changes_at(old.items, old.pending(now)), items, wanted, measures)
    if is_dated:
        items = amendments.rewound(items, instant)
    else:
        _check_intervals(items, wanted)
    wanted, waiting = edits.keeping_credits(old.cycle, items, wanted, instant, measures)
    if is_dated:
        items = amendments.amend_from(items, wanted, instant)
    else:
        items = amendments.amend_now(old.cycle, items, wanted, instant, measures)
    items, instants = edits.with_changes(old.cycle, items, [*later, *waiting], measures)
    new, instants = old.with_items(items), [*([instant] if is_dated else []), *instants]
    for at in (instant, *instants):
        if (count := len(new.held_at(at))) > MAX_PRODUCTS:
            cause = f"would be {count} at {iso(at)}, with the pending change, and must be 1 to {MAX_PRODUCTS}"
            raise Invalid("products", cause)
    return new, instants


def _check_intervals(items: Sequence[SubscriptionItem], wanted: Sequence[SubscriptionItem]) -> None:
    intervals = {item.product_id: item.interval.length for item in amendments.latest(items)}
    for index, item in enumerate(wanted):
        if intervals.get(item.product_id, item.interval.length) != item.interval.length:
            raise Invalid(f"products.{index}.payment_interval", "can change only with apply_at")


def applied_at(
    old: Subscription, given: GivenTime, wanted: Sequence[SubscriptionItem] | None, now: int
) -> int:
    if given.value == "next_period":
        wanted = old.current(now) if wanted is None else wanted
        instant = amendments.next_period(old.cycle, old.without_pending(now), wanted, now)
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
