"""Storing subscriptions.

A subscription copies its prices, so a later change to the catalogue does not touch it. It commits
together with its customer and products, so neither can be deleted from under it.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from meterline.base.clock import DAY
from meterline.base.errors import Conflict, Invalid, quoted
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Delete, Planned, Put, Store, Stored, Write, put
from meterline.base.values import exact_json
from meterline.base.values.changes import echoes
from meterline.base.values.ids import new_id
from meterline.base.values.instants import LATEST, iso, parse
from meterline.base.values.zones import GivenTime
from meterline.billing.products.subscribers import Subscriber
from meterline.billing.subscriptions import amendments
from meterline.billing.subscriptions.amending import Amendment, amended, check_never_empty
from meterline.billing.subscriptions.due import AT_ONCE, CREDITS, STATEMENTS
from meterline.billing.subscriptions.overall import OVERALL
from meterline.billing.subscriptions.phases import shortest
from meterline.billing.subscriptions.rephasing import Rephasing, rephased
from meterline.billing.subscriptions.schema import (
    Cancellation,
    PendingChange,
    SubscriptionChanges,
    SubscriptionFields,
    SubscriptionReply,
    SubscriptionsQuery,
    TermsReply,
)
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.terms import Terms, check_discounts
from meterline.billing.subscriptions.warnings import warnings_of
from meterline.metering.customers import repository as customers
from meterline.metering.customers.accounts import account_of
from meterline.metering.customers.repository import CUSTOMERS, Customer

MAX_FOR_A_CUSTOMER = 100
MAX_ITEMS = 90
MAX_BYTES = 1024 * 1024
"""A statement is never much larger than the terms behind it, so this keeps it to one item."""

_EARLIEST_START = parse("0002-01-01")
_ADDED_FIELDS = {
    *TermsReply.model_fields.keys() - {"products"},
    *("payment_schedule", "overage_prices", "credits_expiration_in_days"),
}
"""A client that was generated for release 0.2.0 drops these from what it sends back."""


def of_customer(store: Store, workspace: str, customer: Customer) -> list[Subscription]:
    """In the order of their creation."""
    found = SUBSCRIPTIONS.find_many(store, workspace, customer.subscription_ids)
    return [found[name].value for name in customer.subscription_ids if name in found]


def listed(store: Store, workspace: str, query: SubscriptionsQuery) -> Listing[SubscriptionReply]:
    now = store.clock.now()
    if query.customer_id:
        customer = customers.find(store, workspace, query.customer_id)
        found = iter(of_customer(store, workspace, customer.value) if customer else ())
    else:
        found = (stored.value for stored in SUBSCRIPTIONS.all(store, workspace))
    found = (each for each in found if query.has_status(each.status(now), "all"))
    if product_id := query.product_id:
        found = (each for each in found if any(one.product_id == product_id for one in each.current(now)))
    if query.conditions or query.search_for or query.unknown:
        query = query.with_ids("customer_id", lambda name: account_of(store, workspace, name).id)
        found = (each for each in found if query.admits(each.shown(now)))
    return page_of(found, query, lambda each: shown(store, workspace, each, now))


def shown(store: Store, workspace: str, subscription: Subscription, now: int) -> SubscriptionReply:
    warnings = warnings_of(store, workspace, subscription, now)
    return subscription.shown(now).model_copy(update={"warnings": warnings})


def creating(
    store: Store, workspace: str, fields: SubscriptionFields, on_plan: Mapping[str, Any]
) -> Planned[SubscriptionReply]:
    """`on_plan` has a phase's `plan` and `own_terms`, if the fields have been filled in from a plan."""
    if not (stored := customers.find(store, workspace, fields.customer_id)):
        raise Invalid("customer_id", f"there is no customer {quoted(fields.customer_id)}; create it first")
    customer, now = stored.value, store.clock.now()
    if customer.status == "archived":
        raise Invalid("customer_id", "is archived; unarchive it first")
    if len(customer.subscription_ids) >= MAX_FOR_A_CUSTOMER:
        raise Invalid("customer_id", f"has {MAX_FOR_A_CUSTOMER} subscriptions already; delete an old one")
    terms, zone = Terms(store, workspace, fields.products), fields.timezone or customer.timezone or "UTC"
    currency = terms.currency(customer.currency, fields.currency)
    start = fields.starts_at.in_zone(zone, "starts_at") if fields.starts_at else now
    alignment = fields.billing_cycle_alignment or "anniversary"
    if alignment == "calendar_period" and not _EARLIEST_START <= start < LATEST - DAY:
        raise Invalid("starts_at", "is too near the end of the calendar to align periods to it")
    subscription = Subscription(
        id=new_id("sub", now),
        name=fields.name,
        customer_id=customer.id,
        currency=currency,
        timezone=zone,
        start=start,
        alignment=alignment,
        items=tuple(amendments.amend_from([], terms.items(currency), start)),
        product_ids=tuple(each.id for each in fields.products),
        adjust_closed_periods=fields.adjust_closed_periods is not False,
        custom_properties=fields.custom_properties,
        properties=fields.properties,
        created_at=iso(now),
        updated_at=iso(now),
    )
    check_discounts(store, workspace, fields.discounts)
    overall = {**{name: getattr(fields, name) for name in OVERALL}, **on_plan}
    subscription = rephased(subscription, subscription, Rephasing(overall, start, start))
    check_never_empty(subscription, start)
    if fields.cancel_at:
        subscription = subscription.model_copy(update={"end": _end_at(subscription, fields.cancel_at)})
    if fields.pending_change is not None:
        raise Invalid("pending_change", "is read-only; create the subscription, then change it with apply_at")
    _check_status(fields.status, subscription, now)
    joined = {"subscription_ids": (*customer.subscription_ids, subscription.id), "currency": currency}
    more = [
        stored.replace(customer.model_copy(update=joined)),
        *terms.writes(subscription, fields.limits),
    ]
    return saving(store, workspace, None, subscription, now, more)


def edited(
    store: Store,
    workspace: str,
    old: Subscription,
    fields: SubscriptionChanges,
    given: Collection[str],
    on_plan: Mapping[str, Any],
    now: int,
) -> Planned[Subscription]:
    """`fields` has the present values of those that are not `given`. The writes go with saving it."""
    _check_fixed(old, fields, account_of(store, workspace, fields.customer_id).id)
    _check_status(fields.status, old, now)
    adjusts = (
        old.adjust_closed_periods if fields.adjust_closed_periods is None else fields.adjust_closed_periods
    )
    labels = {name: getattr(fields, name) for name in ("name", "custom_properties", "properties")}
    new = old.model_copy(update={**labels, "adjust_closed_periods": adjusts})
    end = fields.cancel_at.in_zone(old.timezone, "cancel_at") if fields.cancel_at else LATEST
    if end != old.end:
        _check_not_ended(old, now)
        end = _end_at(old, fields.cancel_at) if fields.cancel_at else LATEST
        new = new.model_copy(update={"end": end, "pro_rata": old.pro_rata and end != LATEST})
    overall = {**{name: getattr(fields, name) for name in OVERALL if name in given}, **on_plan}
    if fields.apply_at and not ("products" in given or overall):
        cause = "needs products, plan_id, discounts, minimum_invoice_fee, commitment or limits"
        raise Invalid("apply_at", f"{cause}, to say what applies from then")
    check_discounts(store, workspace, [] if _has_discounts(old, fields, now) else fields.discounts)
    _check_pending(fields.pending_change, old.shown(now).pending_change)
    takes_plan = bool(on_plan.get("plan"))
    terms = Terms(store, workspace, fields.products, whole=takes_plan)
    wanted = terms.items(old.currency, old.current(now), old.items)
    amendment = Amendment(
        wanted if "products" in given or not fields.apply_at else None,
        overall,
        fields.apply_at,
        drops_pending=takes_plan or fields.pending_change is None,
    )
    # An end in the past would make the changes since then pending again, so it is set afterwards.
    amending = new if fields.apply_at else new.model_copy(update={"end": max(old.end, new.end)})
    new = amended(amending, amendment, terms.measures([*old.items, *wanted]), now).model_copy(
        update={"end": new.end}
    )
    is_changed = (new.current(now), new.phase(now)) != (old.current(now), old.phase(now))
    if old.end <= now and not fields.apply_at and is_changed:
        raise Conflict(f"The subscription was cancelled at {iso(old.end)}; give an apply_at before that")
    if max(len(new.cut_items), len(new.product_ids)) > MAX_ITEMS:
        raise Invalid(
            "products", f"have had more than {MAX_ITEMS} sets of terms; create another subscription"
        )
    limits = fields.limits if "limits" in given and new.phases != old.phases else ()
    return Planned(terms.writes(new, limits, old), new)


def _has_discounts(subscription: Subscription, fields: SubscriptionFields, now: int) -> bool:
    """Those that it has stay valid, even if a product that they name has been deleted."""
    phase = subscription.phase(now)
    return bool(phase and tuple(each.discount for each in phase.discounts) == fields.discounts)


def _check_pending(sent: object, shown: PendingChange | None) -> None:
    if sent is not None and not echoes(sent, shown, may_lack=_ADDED_FIELDS):
        cause = "is read-only, and is not what the subscription has now"
        raise Invalid("pending_change", f"{cause}; replace it with apply_at, or drop it with null")


def _check_fixed(old: Subscription, fields: SubscriptionFields, customer_id: str) -> None:
    start = fields.starts_at and fields.starts_at.in_zone(old.timezone, "starts_at")
    if fields.starts_at and fields.starts_at.in_zone("UTC", "starts_at") == old.start:
        start = old.start  # as format 1 read it
    fixed = {
        "customer_id": (customer_id, old.customer_id),
        "currency": (fields.currency, old.currency),
        "timezone": (fields.timezone, old.timezone),
        "starts_at": (start, old.start),
        "billing_cycle_alignment": (fields.billing_cycle_alignment, old.alignment),
    }
    for name, (given, value) in fixed.items():
        if given not in (value, None):
            raise Invalid(name, "cannot change; cancel this subscription and create another")


def _check_status(given: object, subscription: Subscription, now: int) -> None:
    created = parse(subscription.created_at)
    instants = (created, now, max(created, min(subscription.start, now)))
    uncancelled = subscription.model_copy(update={"end": LATEST})
    if given not in (None, subscription.status(now), *map(uncancelled.status, instants)):
        raise Invalid("status", "is read-only; it follows from starts_at and cancel_at")


def _check_not_ended(subscription: Subscription, now: int) -> None:
    if subscription.end <= now:
        raise Conflict(f"The subscription was cancelled at {iso(subscription.end)}")


def _end_at(subscription: Subscription, given: GivenTime) -> int:
    if (end := given.in_zone(subscription.timezone, "cancel_at")) < subscription.start:
        raise Invalid("cancel_at", f"is before the subscription starts, at {iso(subscription.start)}")
    return end


def cancelling(
    store: Store, workspace: str, subscription_id: str, how: Cancellation
) -> Planned[SubscriptionReply]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    old = stored.value
    _check_not_ended(old, now)
    end = _end_at(old, how.cancel_at) if how.cancel_at else now
    if how.cancellation_strategy == "end_of_period":
        uncut = old.model_copy(update={"end": LATEST})
        ends = (each.due for each in uncut.pieces_at(end) if each.item.cover.holds(end))
        is_free = end >= old.start and not old.held_at(end)
        end = max(ends, default=uncut.cycle.period_at(shortest([]), end).end if is_free else end)
    return saving(
        store, workspace, stored, old.model_copy(update={"end": end, "pro_rata": how.pro_rata}), now
    )


def reinstating(store: Store, workspace: str, subscription_id: str) -> Planned[SubscriptionReply]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    _check_not_ended(stored.value, now)
    return saving(
        store, workspace, stored, stored.value.model_copy(update={"end": LATEST, "pro_rata": False}), now
    )


def saving(
    store: Store,
    workspace: str,
    stored: Stored[Subscription] | None,
    new: Subscription,
    now: int,
    more: Sequence[Write] = (),
) -> Planned[SubscriptionReply]:
    new = new.model_copy(update={"updated_at": iso(now)})
    has_new_terms = not stored or (new.items, new.phases) != (stored.value.items, stored.value.phases)
    if has_new_terms and _size(new) > MAX_BYTES:
        raise Invalid("products", "take more than 1 MiB with their past terms; use a second subscription")
    if new.needs_looks or (stored and stored.value.needs_looks):
        more = [*more, CREDITS.reminding(workspace, new.customer_id, now)]
    if new.due_at_once is not None:
        more = [*more, AT_ONCE.reminding(workspace, new.id, new.due_at_once)]
    saved = put(SUBSCRIPTIONS.key(workspace, new.id), new, stored.version if stored else None)
    return Planned(
        [saved, STATEMENTS.reminding(workspace, new.id, new.first_due(now)), *more],
        shown(store, workspace, new, now),
    )


def saved_by(plan: Planned[SubscriptionReply]) -> Subscription:
    """What one of this module's plans would store."""
    saved = plan.writes[0]
    assert isinstance(saved, Put)
    return SUBSCRIPTIONS.parse(saved.item).value


def _size(subscription: Subscription) -> int:
    """A product's name counts for each of its rates, as every line of a statement repeats it."""
    items = tuple(subscription.cut_items)
    repeats = [item.name for item in items for _ in item.tariff.rates[1:]]
    return len(exact_json.dumps([subscription.model_copy(update={"items": items}), repeats]).encode())


def deleting(store: Store, workspace: str, subscription_id: str) -> Planned[Subscription]:
    stored = SUBSCRIPTIONS.get(store, workspace, subscription_id)
    customer = CUSTOMERS.get(store, workspace, stored.value.customer_id)
    rest = tuple(each for each in customer.value.subscription_ids if each != subscription_id)
    subscriber = Subscriber(customer.value.id, subscription_id)
    links = (Delete(subscriber.key(workspace, name)) for name in stored.value.product_ids)
    left = customer.replace(customer.value.model_copy(update={"subscription_ids": rest}))
    now = store.clock.now()
    look = [CREDITS.reminding(workspace, customer.value.id, now)] if stored.value.limits_from(now) else []
    return Planned([stored.delete(), left, *links, *look], stored.value)
