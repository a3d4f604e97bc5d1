"""Storing subscriptions.

A subscription copies its prices, so a later change to the catalogue does not touch it. It commits
together with its customer and products, so neither can be deleted from under it.
"""

from collections.abc import Sequence

from meterline.base.clock import DAY
from meterline.base.errors import Conflict, Invalid, quoted
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Delete, Planned, Put, Store, Stored, Write, put
from meterline.base.values import exact_json
from meterline.base.values.changes import Changes
from meterline.base.values.ids import new_id
from meterline.base.values.instants import LATEST, iso, parse
from meterline.base.values.zones import GivenTime
from meterline.billing.products.subscribers import Subscriber
from meterline.billing.subscriptions import amendments
from meterline.billing.subscriptions.amending import amended
from meterline.billing.subscriptions.due import CREDITS, STATEMENTS
from meterline.billing.subscriptions.schema import (
    Cancellation,
    SubscriptionChanges,
    SubscriptionFields,
    SubscriptionReply,
    SubscriptionsQuery,
)
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.terms import Terms
from meterline.billing.subscriptions.warnings import warnings_of
from meterline.metering.customers import repository as customers
from meterline.metering.customers.accounts import account_of
from meterline.metering.customers.repository import CUSTOMERS, Customer

MAX_FOR_A_CUSTOMER = 100
MAX_ITEMS = 90
MAX_BYTES = 1024 * 1024
"""A statement is never much larger than the terms behind it, so this keeps it to one item."""

_EARLIEST_START = parse("0002-01-01")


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
    if query.conditions or query.search_for or query.unknown:
        query = query.with_ids("customer_id", lambda name: account_of(store, workspace, name).id)
        found = (each for each in found if query.admits(each.shown(now)))
    return page_of(found, query, lambda each: shown(store, workspace, each, now))


def shown(store: Store, workspace: str, subscription: Subscription, now: int) -> SubscriptionReply:
    warnings = warnings_of(store, workspace, subscription, now)
    return subscription.shown(now).model_copy(update={"warnings": warnings})


def creating(store: Store, workspace: str, fields: SubscriptionFields) -> Planned[SubscriptionReply]:
    if not (stored := customers.find(store, workspace, fields.customer_id)):
        raise Invalid("customer_id", f"there is no customer {quoted(fields.customer_id)}; create it first")
    customer, now = stored.value, store.clock.now()
    if customer.status == "archived":
        raise Invalid("customer_id", "is archived; unarchive it first")
    if len(customer.subscription_ids) >= MAX_FOR_A_CUSTOMER:
        raise Invalid("customer_id", f"has {MAX_FOR_A_CUSTOMER} subscriptions already; delete an old one")
    terms, zone = Terms(store, workspace, fields.products), fields.timezone or customer.timezone or "UTC"
    currency = terms.currency(customer, fields.currency)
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
    if fields.cancel_at:
        subscription = subscription.model_copy(update={"end": _end_at(subscription, fields.cancel_at)})
    if fields.pending_change is not None:
        raise Invalid("pending_change", "is read-only; create the subscription, then change it with apply_at")
    _check_status(fields.status, subscription, now)
    joined = {"subscription_ids": (*customer.subscription_ids, subscription.id), "currency": currency}
    more = [stored.replace(customer.model_copy(update=joined)), *terms.writes(subscription)]
    return _saving(store, workspace, None, subscription, now, more)


def updating(
    store: Store, workspace: str, subscription_id: str, changes: Changes[SubscriptionChanges]
) -> Planned[SubscriptionReply]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    old = stored.value
    fields = changes.without_null("custom_properties", "properties").onto(old.shown(now))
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
    if fields.apply_at and "products" not in changes.given:
        raise Invalid("apply_at", "needs products, to say what applies from then")
    terms = Terms(store, workspace, fields.products)
    wanted = terms.items(old.currency, old.current(now), old.items)
    # An end in the past would make the changes since then pending again, so it is set afterwards.
    amending = new if fields.apply_at else new.model_copy(update={"end": max(old.end, new.end)})
    new = amended(amending, fields, wanted, terms.measures([*old.items, *wanted]), now).model_copy(
        update={"end": new.end}
    )
    if old.end <= now and not fields.apply_at and new.current(now) != old.current(now):
        raise Conflict(f"The subscription was cancelled at {iso(old.end)}; give an apply_at before that")
    if max(len(new.items), len(new.product_ids)) > MAX_ITEMS:
        raise Invalid(
            "products", f"have had more than {MAX_ITEMS} sets of terms; create another subscription"
        )
    return _saving(store, workspace, stored, new, now, terms.writes(new))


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
        end = max((each.due for each in uncut.pieces_at(end) if each.item.cover.holds(end)), default=end)
    return _saving(
        store, workspace, stored, old.model_copy(update={"end": end, "pro_rata": how.pro_rata}), now
    )


def reinstating(store: Store, workspace: str, subscription_id: str) -> Planned[SubscriptionReply]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    _check_not_ended(stored.value, now)
    return _saving(
        store, workspace, stored, stored.value.model_copy(update={"end": LATEST, "pro_rata": False}), now
    )


def _saving(
    store: Store,
    workspace: str,
    stored: Stored[Subscription] | None,
    new: Subscription,
    now: int,
    more: Sequence[Write] = (),
) -> Planned[SubscriptionReply]:
    new = new.model_copy(update={"updated_at": iso(now)})
    if (not stored or new.items != stored.value.items) and _size(new) > MAX_BYTES:
        raise Invalid("products", "take more than 1 MiB with their past terms; use a second subscription")
    if any(each.given.credit_count for each in (*new.items, *(stored.value.items if stored else ()))):
        more = [*more, CREDITS.reminding(workspace, new.customer_id, now)]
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
    repeats = [item.name for item in subscription.items for _ in item.tariff.rates[1:]]
    return len(exact_json.dumps([subscription, repeats]).encode())


def deleting(store: Store, workspace: str, subscription_id: str) -> Planned[Subscription]:
    stored = SUBSCRIPTIONS.get(store, workspace, subscription_id)
    customer = CUSTOMERS.get(store, workspace, stored.value.customer_id)
    rest = tuple(each for each in customer.value.subscription_ids if each != subscription_id)
    subscriber = Subscriber(customer.value.id, subscription_id)
    links = (Delete(subscriber.key(workspace, name)) for name in stored.value.product_ids)
    left = customer.replace(customer.value.model_copy(update={"subscription_ids": rest}))
    return Planned([stored.delete(), left, *links], stored.value)
