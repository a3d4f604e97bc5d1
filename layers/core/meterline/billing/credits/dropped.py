"""The time in which a customer has moved on from a credit product. Pure.

Usage is then paid for in another way, so what the balance cannot cover is no debt. That begins when a
subscription drops the product, or has ended while another pays for the same usage. It lasts until a
subscription has the product again.
"""

from collections.abc import Iterator, Mapping, Sequence

from meterline.base.values.calendar import Span, joined
from meterline.base.values.instants import LATEST
from meterline.billing.credits.grants import Grants
from meterline.billing.credits.stored import Balance
from meterline.billing.products.schema import Product
from meterline.billing.subscriptions.stored import Subscription


def dropped_spans(
    balance: Balance, grants: Grants, subscriptions: Sequence[Subscription], products: Mapping[str, Product]
) -> list[Span]:
    own = [
        (item.cover.within(each.cycle.life), each.end)
        for each in subscriptions
        for item in each.items
        if item.product_id == balance.product_id
    ]
    held = joined(
        [
            *(span for span, _ in own),
            *(Span(each.span.start, min(each.span.end, each.ends_at)) for each in grants.allowances),
            *(Span(each.effective_at, each.expires_at) for each in grants.stored if each.subscription_id),
        ]
    )
    if not any(each.end < LATEST for each in held):
        return []
    drops = [*balance.dropped_at, *(span.end for span, end in own if span.length and span.end < end)]
    paid = [
        *(Span(each, each + 1) for each in drops),
        *_paid_otherwise(balance.product_id, subscriptions, products),
    ]
    found = []
    for last, following in zip(held, [*(each.start for each in held[1:]), LATEST], strict=True):
        gap = Span(last.end, following)
        if starts := [part.start for each in paid if (part := each.within(gap)).length]:
            found.append(Span(min(starts), gap.end))
    return found


def _paid_otherwise(
    product_id: str, subscriptions: Sequence[Subscription], products: Mapping[str, Product]
) -> Iterator[Span]:
    drawing = set(products[product_id].drawing)
    for subscription in subscriptions:
        for item in subscription.items:
            other = products.get(item.product_id) if item.product_id != product_id else None
            if item.aggregator_id in drawing or (other and drawing.intersection(other.drawing)):
                yield item.cover.within(subscription.cycle.life)
        # A free plan gives the usage away, up to its limit.
        for phase, cover in subscription.overall.covers():
            if any(each.action == "block" and each.aggregator_id in drawing for each in phase.limits):
                yield cover.within(subscription.cycle.life)
