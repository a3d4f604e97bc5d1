"""The writes that put what the API has shown into a store, with its ids. Only a rehearsal needs them."""

from collections.abc import Mapping
from typing import Any

from meterline.base.storage import Store, Write, put
from meterline.billing.plans.repository import PLANS, Present, terms_of
from meterline.billing.plans.schema import Plan, PlanFields
from meterline.billing.products.credit_products import manual_draws
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.products.schema import Product
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.aggregators.uses import MeterChanges


def of_aggregator(store: Store, workspace: str, shown: Mapping[str, Any]) -> list[Write]:
    aggregator = Aggregator.model_validate({name: each for name, each in shown.items() if name != "status"})
    meters = MeterChanges(store, workspace)
    meters.measure(aggregator)
    return [put(AGGREGATORS.key(workspace, aggregator.id), aggregator), *meters.writes()]


def of_product(store: Store, workspace: str, shown: Mapping[str, Any]) -> list[Write]:
    product, meters = Product.model_validate(shown), MeterChanges(store, workspace)
    if product.aggregator_id:
        meters.sell(
            AGGREGATORS.get(store, workspace, product.aggregator_id).value, product.id, product.slices
        )
    if product.type == "credit":
        drawing = (AGGREGATORS.get(store, workspace, each).value for each in product.drawing)
        for aggregator in (manual_draws(product), *drawing):
            meters.draw(aggregator, product.id, True)
    return [put(PRODUCTS.key(workspace, product.id), product), *meters.writes()]


def of_plan(store: Store, workspace: str, shown: Mapping[str, Any]) -> list[Write]:
    fields = PlanFields.model_validate(shown)
    # Without a fingerprint it reads as one version further, and with that version's fingerprint.
    unread = Plan(
        **dict(fields) | {"products": tuple(map(terms_of, fields.products))},
        **{name: shown[name] for name in ("id", "created_at", "updated_at")},
        version=shown["version"] - 1,
        terms_of_version="",
    )
    return [put(PLANS.key(workspace, unread.id), Present.of(store, workspace, unread).plan)]
