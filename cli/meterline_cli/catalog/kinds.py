"""The kinds of thing that a catalogue file holds. Each refers only to those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from meterline.base.storage import Store, Write
from meterline.billing.plans.schema import PlanFields
from meterline.billing.products.schema import PRODUCT, ProductFields
from meterline.billing.subscriptions.schema import PLAN
from meterline.metering.aggregators import AGGREGATOR, AggregatorFields
from meterline_cli.catalog import copies
from meterline_cli.catalog.forms import Form
from meterline_cli.catalog.prices import keeping_prices

Name = tuple[str, str]
"""The prefix of a kind's ids, and a code."""


@dataclass(frozen=True)
class Kind:
    section: str
    """Its list in the file."""
    noun: str
    path: str
    prefix: str
    model: type[BaseModel]
    copy: Callable[[Store, str, Mapping[str, Any]], list[Write]]
    body: Callable[[Form, Mapping[str, Any]], Form] = lambda changes, _: changes
    """That of a `PUT`, from the fields that change and what the API shows now."""

    @property
    def has_archive(self) -> bool:
        return "status" in self.model.model_fields


AGGREGATORS = Kind(
    "aggregators", "aggregator", "/v1/aggregators", AGGREGATOR, AggregatorFields, copies.of_aggregator
)
PRODUCTS = Kind(
    "products", "product", "/v1/products", PRODUCT, ProductFields, copies.of_product, keeping_prices
)
PLANS = Kind("plans", "plan", "/v1/plans", PLAN, PlanFields, copies.of_plan)

KINDS = (AGGREGATORS, PRODUCTS, PLANS)
