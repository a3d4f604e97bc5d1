"""What draws on a credit product, now and in the past."""

from collections.abc import Sequence

from meterline.base.errors import Conflict, Invalid, quoted
from meterline.base.storage import ABSENT, Check, Key, Put, Store, Table, Write, partition
from meterline.base.storage.formats import wait_for_latest_format
from meterline.billing.products.schema import PastWeights, Product
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.aggregators.uses import MeterChanges

MAX_CHANGES = 100
MAX_EVER = 20

DRAWS = "credit draw "
"""With a product's id, the event type of its manual draws. As events, they are audited and restored."""


def manual_draws(product: Product) -> Aggregator:
    return Aggregator(
        id=product.id,
        entity=DRAWS + product.id,
        operation="sum",
        property="credits",
        created_at=product.created_at,
        updated_at=product.created_at,
    )


def _in_use_key(workspace: str, product_id: str) -> Key:
    return Key(Table.CONTROL, partition("credit product in use", workspace), product_id)


def using(workspace: str, product_id: str) -> Put:
    """For good, as balances are replayed from the product."""
    return Put(_in_use_key(workspace, product_id), {})


def saving(
    store: Store, workspace: str, old: Product | None, new: Product, meters: MeterChanges
) -> tuple[Product, list[Write]]:
    """Once there are balances, new weights apply from now on."""
    wait_for_latest_format(store, "Credits")
    past, writes = old.past_credit_aggregators if old else (), list[Write]()
    if old and old.credit_aggregators != new.credit_aggregators:
        if store.get(key := _in_use_key(workspace, new.id)):
            past = (*past, PastWeights(until=new.updated_at, credit_aggregators=old.credit_aggregators))
        else:
            writes.append(Check(key, ABSENT))
    new = new.model_copy(update={"past_credit_aggregators": past})
    if len(past) > MAX_CHANGES or len(new.drawing) > MAX_EVER:
        cause = f"may change {MAX_CHANGES} times, and name {MAX_EVER} aggregators in all"
        raise Invalid("credit_aggregators", f"{cause}; create another product")
    found = AGGREGATORS.find_many(store, workspace, new.drawing)
    for index, each in enumerate(new.credit_aggregators):
        path = f"credit_aggregators.{index}.aggregator_id"
        if each.aggregator_id not in found:
            raise Invalid(path, f"there is no aggregator {quoted(each.aggregator_id)}")
        if not found[each.aggregator_id].value.can_draw_credits:
            raise Invalid(path, "must be a metered count or sum")
    for aggregator in (manual_draws(new), *(each.value for each in found.values())):
        meters.draw(aggregator, new.id, True)
    gone = [each for each in old.drawing if each not in found] if old else []
    writes += [*(each.unchanged() for each in found.values()), *_leaving(store, workspace, new, gone, meters)]
    return new, writes


def deleting(store: Store, workspace: str, product: Product, meters: MeterChanges) -> list[Write]:
    if store.get(key := _in_use_key(workspace, product.id)):
        raise Conflict("Customers have had balances of this product; set its status to archived instead")
    meters.draw(manual_draws(product), product.id, False)
    meters.release(manual_draws(product))
    return [Check(key, ABSENT), *_leaving(store, workspace, product, product.drawing, meters)]


def _leaving(
    store: Store, workspace: str, product: Product, names: Sequence[str], meters: MeterChanges
) -> list[Write]:
    found = AGGREGATORS.find_many(store, workspace, names).values()
    for each in found:
        meters.draw(each.value, product.id, False)
    return [each.unchanged() for each in found]
