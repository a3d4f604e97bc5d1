"""Freeing the meters that were kept for subscriptions which are gone."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice
from typing import TypeVar, TypeVarTuple

from meterline.base.storage import Store, Write, commit
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.products.subscribers import subscribers
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.metering.aggregators import Slice
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.aggregators.uses import MeterChanges, ProductUse
from meterline.metering.meters.registry import Registry, TooManyMeters

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def free_after(store: Store, workspace: str, deleted: Subscription) -> None:
    by_product: dict[str, set[Slice]] = {}
    for item in deleted.items:
        by_product.setdefault(item.product_id, set()).update(item.tariff.slices)
    for product_id, slices in by_product.items():
        if slices:
            commit(store, partial(_freeing, store, workspace, product_id, slices))


def free_all(store: Store, workspace: str, event_type: str) -> None:
    for aggregator_id in Registry(store, workspace, event_type).value.users:
        for product_id, use in MeterChanges(store, workspace).uses(aggregator_id).products.items():
            if use.pinned:
                commit(store, partial(_freeing, store, workspace, product_id, use.pinned))


def making_room(plan: Callable[[Store, str, *Ts], T], store: Store, workspace: str, *arguments: *Ts) -> T:
    """Nothing is refused for the limit on meters while some of them are unused."""
    cleared = set()
    while True:
        try:
            return plan(store, workspace, *arguments)
        except TooManyMeters as full:
            if full.event_type in cleared:
                raise
            free_all(store, workspace, full.event_type)
            cleared.add(full.event_type)


def _freeing(
    store: Store, workspace: str, product_id: str, candidates: Iterable[Slice]
) -> tuple[list[Write], None]:
    """A new subscription rewrites its products, so one that slips in meanwhile fails the commit."""
    product = PRODUCTS.find(store, workspace, product_id)
    if not (product and product.value.aggregator_id):
        return [], None
    aggregator = AGGREGATORS.get(store, workspace, product.value.aggregator_id)
    meters = MeterChanges(store, workspace)
    pinned = meters.uses(aggregator.value.id).products.get(product_id, ProductUse()).pinned
    unused = set(candidates).intersection(pinned)
    names = (each.subscription_id for each in subscribers(store, workspace, product_id))
    while unused and (some := list(islice(names, 100))):
        for stored in SUBSCRIPTIONS.find_many(store, workspace, some).values():
            for item in stored.value.items:
                if item.product_id == product_id:
                    unused.difference_update(item.tariff.slices)
    if not unused:
        return [], None
    meters.unpin(aggregator.value, product_id, unused)
    return [product.unchanged(), aggregator.unchanged(), *meters.writes()], None
