"""What a subscription allows, and its owner may not have meant."""

from meterline.base.clock import DAY
from meterline.base.storage import Store
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import SubscriptionItem
from meterline.metering.aggregators.repository import AGGREGATORS


def warnings_of(store: Store, workspace: str, subscription: Subscription, now: int) -> list[str]:
    """Of its products now and after each pending change."""
    lists = [subscription.current(now), *map(subscription.held_at, subscription.pending(now))]
    afterwards = {
        f"The product {item.product_id} is metered, so it is billed after its period": None
        for held in lists
        for item in held
        if item.given.payment_schedule and not item.in_advance
    }
    return [*_paid_twice(store, workspace, lists), *afterwards, *_left_behind(subscription, now)]


def _left_behind(subscription: Subscription, now: int) -> list[str]:
    """Of credit products that it drops while their credits still roll over."""
    last = {item.product_id: item for item in sorted(subscription.items, key=lambda each: each.since)}
    return [
        f"Credits of {name} that have rolled over pay only for that product, and not for one in its place"
        for name, item in last.items()
        if (days := item.given.credits_expiration_in_days)
        and now - days * DAY < item.until < subscription.end
    ]


def _paid_twice(store: Store, workspace: str, lists: list[list[SubscriptionItem]]) -> list[str]:
    """It reads only if credits and usage are both sold."""
    pairs = {
        (credits.product_id, usage.product_id, usage.aggregator_id): None
        for held in lists
        for credits in held
        for usage in held
        if credits.given.credit_count and usage.aggregator_id
    }
    if not pairs:
        return []
    products = PRODUCTS.find_many(store, workspace, {name for name, _, _ in pairs})
    drawing = {
        name: [one.aggregator_id for one in each.value.credit_aggregators] for name, each in products.items()
    }
    names = {name for _, _, name in pairs}.union(*drawing.values())
    found = AGGREGATORS.find_many(store, workspace, names)
    event_types = {name: each.value.entity for name, each in found.items() if each.value.type == "metered"}
    return [
        f"The credit product {credits} and the product {usage} take events of the same type, "
        "so a unit may be paid for twice"
        for credits, usage, aggregator in pairs
        if aggregator in event_types
        and event_types[aggregator] in map(event_types.get, drawing.get(credits, ()))
    ]
