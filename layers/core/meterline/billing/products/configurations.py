"""Price configurations as objects of their own. Each change is a change of their product."""

from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import PlainValidator

from meterline.base.errors import Invalid, NotFound, Refused, quoted
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Planned, Store, Stored
from meterline.base.values.changes import Changes
from meterline.base.values.fields import Strict
from meterline.billing.prices.tiers import Prices
from meterline.billing.products.repository import PRODUCTS, saving
from meterline.billing.products.schema import Configuration, ConfigurationFields, ConfigurationsQuery, Product


class PricesBody(Strict):
    prices: Prices


def _new_prices(value: Any) -> Changes[ConfigurationFields]:
    given = {"prices": value} if isinstance(value, list) else value
    if not isinstance(given, dict) or not given.keys() <= {"prices", "type"} or "prices" not in given:
        raise Refused('must be {"prices": [...]} or the bare array of tiers')
    return Changes(ConfigurationFields, given)


NewPrices = Annotated[Any, PlainValidator(_new_prices, json_schema_input_type=PricesBody | Prices)]


def get(store: Store, workspace: str, configuration_id: str) -> tuple[Stored[Product], Configuration]:
    stored = PRODUCTS.find(store, workspace, f"itm{configuration_id[3:-6]}")
    for each in stored.value.price_configurations if stored else ():
        if stored and each.id == configuration_id:
            return stored, each
    raise NotFound(f"There is no price configuration {quoted(configuration_id)}")


def listed(store: Store, workspace: str, query: ConfigurationsQuery) -> Listing[Configuration]:
    found = (
        each for product in PRODUCTS.all(store, workspace) for each in product.value.price_configurations
    )
    wanted = (each for each in found if query.has_status(each.status, "active") and query.admits(each))
    return page_of(wanted, query, lambda each: each)


def creating(store: Store, workspace: str, fields: ConfigurationFields) -> Planned[Configuration]:
    if not fields.product_id:
        raise Invalid("product_id", "is required")
    if not (stored := PRODUCTS.find(store, workspace, fields.product_id)):
        raise Invalid("product_id", f"there is no product {quoted(fields.product_id)}")
    writes, product = _saving(store, workspace, stored, [*stored.value.price_configurations, fields])
    return Planned(writes, product.price_configurations[-1])


def updating(
    store: Store, workspace: str, configuration_id: str, changes: Changes[ConfigurationFields]
) -> Planned[Configuration]:
    stored, old = get(store, workspace, configuration_id)
    tiers = changes.given.get("prices")
    typed = isinstance(tiers, list) and all(isinstance(tier, dict) and "type" in tier for tier in tiers)
    # New tiers that name their type may be of another type than the old ones.
    changed = changes.onto(old.model_copy(update={"type": None}) if typed else old)
    if changed.product_id != old.product_id:
        raise Invalid("product_id", "cannot change; create a configuration for the other product")
    every: list[ConfigurationFields] = list(stored.value.price_configurations)
    index = every.index(old)
    every[index] = changed.model_copy(update={"id": old.id})
    writes, product = _saving(store, workspace, stored, every)
    return Planned(writes, product.price_configurations[index])


def deleting(store: Store, workspace: str, configuration_id: str) -> Planned[None]:
    stored, old = get(store, workspace, configuration_id)
    rest = [each for each in stored.value.price_configurations if each is not old]
    return Planned(_saving(store, workspace, stored, rest).writes, None)


def _saving(
    store: Store, workspace: str, stored: Stored[Product], configurations: Sequence[ConfigurationFields]
) -> Planned[Product]:
    return saving(
        store, workspace, stored, stored.value.model_copy(update={"price_configurations": configurations})
    )
