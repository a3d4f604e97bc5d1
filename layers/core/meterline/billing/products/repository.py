"""Storing products. A product holds its price configurations, and commits with the meters that they need."""

import secrets
from collections.abc import Sequence

from meterline.base.errors import Conflict, Invalid, quoted
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Documents, Planned, Store, Stored, Write, put
from meterline.base.storage.codes import recoding
from meterline.base.values.changes import Changes
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.billing.products import credit_products
from meterline.billing.products.schema import (
    MAX_CONFIGURATIONS,
    PRODUCT,
    Configuration,
    ConfigurationFields,
    Product,
    ProductFields,
    ProductsQuery,
    check_prices,
)
from meterline.billing.products.subscribers import subscribers
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS, adding, completed
from meterline.metering.aggregators.uses import MeterChanges

PRODUCTS = Documents("product", Product, often_read=True)


def listed(store: Store, workspace: str, query: ProductsQuery) -> Listing[Product]:
    products = (stored.value for stored in PRODUCTS.all(store, workspace))
    found = (each for each in products if query.has_status(each.status, "active") and query.admits(each))
    return page_of(found, query, lambda each: each)


def creating(store: Store, workspace: str, fields: ProductFields) -> Planned[Product]:
    return saving(store, workspace, None, fields)


def updating(
    store: Store, workspace: str, product_id: str, changes: Changes[ProductFields]
) -> Planned[Product]:
    stored = PRODUCTS.get(store, workspace, product_id)
    if changes.given.get("aggregator"):
        changes.given.setdefault("aggregator_id", None)
    return saving(
        store, workspace, stored, changes.without_null("custom_properties", "properties").onto(stored.value)
    )


def deleting(store: Store, workspace: str, product_id: str) -> Planned[None]:
    stored = PRODUCTS.get(store, workspace, product_id)
    _refuse_if_subscribed(
        store, workspace, product_id, "delete that first, or set the product's status to archived"
    )
    meters = MeterChanges(store, workspace)
    leaving = credit_products.deleting if stored.value.type == "credit" else _leaving
    coding = recoding(store, workspace, product_id, stored.value.code, None)
    return Planned(
        [stored.delete(), *coding, *leaving(store, workspace, stored.value, meters), *meters.writes()], None
    )


def saving(
    store: Store, workspace: str, stored: Stored[Product] | None, fields: ProductFields
) -> Planned[Product]:
    now, old, meters = store.clock.now(), stored.value if stored else None, MeterChanges(store, workspace)
    aggregator, writes = _aggregator(store, workspace, fields)
    product_id = old.id if old else new_id(PRODUCT, now)
    known = old.price_configurations if old else ()
    product = Product.model_validate(
        {
            **dict(fields),
            "id": product_id,
            "aggregator": None,
            "aggregator_id": aggregator.id if aggregator else None,
            "price_configurations": _configurations(
                product_id, fields.price_configurations, known, aggregator
            ),
            "created_at": old.created_at if old else iso(now),
            "updated_at": iso(now),
        }
    )
    if old and old.type != product.type and "credit" in (old.type, product.type):
        raise Invalid("type", "cannot change to or from credit; create another product")
    if product.type == "credit":
        product, writes = credit_products.saving(store, workspace, old, product, meters)
    if old and (old.aggregator_id, old.type) != (product.aggregator_id, product.type):
        _refuse_if_subscribed(store, workspace, old.id, "its type and aggregator cannot change")
        if old.aggregator_id != product.aggregator_id:
            writes += _leaving(store, workspace, old, meters)
    if aggregator:
        meters.sell(aggregator, product.id, product.slices)
    writes += recoding(store, workspace, product.id, old.code if old else None, product.code)
    saved = put(PRODUCTS.key(workspace, product.id), product, stored.version if stored else None)
    return Planned([saved, *writes, *meters.writes()], product)


def _aggregator(store: Store, workspace: str, fields: ProductFields) -> tuple[Aggregator | None, list[Write]]:
    writes: list[Write]
    if inline := fields.aggregator:
        if fields.type == "seat" and "type" not in inline.model_fields_set:
            inline = inline.model_copy(update={"type": "licensed"})
        aggregator = completed(
            inline.model_copy(update={"name": inline.name or fields.name}), None, store.clock.now()
        )
        writes = adding(store, workspace, aggregator)
    elif fields.aggregator_id:
        if not (stored := AGGREGATORS.find(store, workspace, fields.aggregator_id)):
            raise Invalid("aggregator_id", f"there is no aggregator {quoted(fields.aggregator_id)}")
        aggregator, writes = stored.value, [stored.unchanged()]
    else:
        return None, []
    if fields.type == "seat" and aggregator.type != "licensed":
        raise Invalid("aggregator_id", "a seat product needs an aggregator of the type licensed")
    return aggregator, writes


def _configurations(
    product_id: str,
    given: Sequence[ConfigurationFields],
    old: Sequence[Configuration],
    aggregator: Aggregator | None,
) -> list[Configuration]:
    if len(given) > MAX_CONFIGURATIONS:
        raise Invalid("price_configurations", f"a product takes at most {MAX_CONFIGURATIONS}")
    spare, unfiltered, made = {each.id for each in old}, set(), []
    for index, each in enumerate(given):
        path = f"price_configurations.{index}"
        check_prices(each.prices, aggregator, f"{path}.prices")
        shown = [one.currency_decimals for one in old if one.id == each.id]
        if each.currency_decimals not in (None, DECIMALS[each.currency], *shown):
            cause = f"is read-only, and is {DECIMALS[each.currency]} for {each.currency}"
            raise Invalid(f"{path}.currency_decimals", f"{cause}; give amounts in that unit")
        if each.metering_filter and aggregator is None:
            raise Invalid(f"{path}.metering_filter", "has no meaning without an aggregator; remove it")
        if not each.metering_filter and each.status == "active":
            if (offer := (each.currency, each.billing_interval.length)) in unfiltered:
                cause = f"a price without a filter exists in {each.currency} for {each.billing_interval}"
                raise Invalid(path, f"{cause}; change that one, or add a metering_filter")
            unfiltered.add(offer)
        # The product's id is part of the configuration's, which is how one is found by its id.
        name = each.id if each.id and each.id in spare else f"prc{product_id[3:]}{secrets.token_hex(3)}"
        spare.discard(name)
        group = each.metering_filter and each.metering_filter.model_copy(update={"id": f"grp{name[3:]}"})
        own = {"id": name, "product_id": product_id, "type": each.prices[0].type, "metering_filter": group}
        made.append(
            Configuration.model_validate({**dict(each), **own, "currency_decimals": DECIMALS[each.currency]})
        )
    return made


def _leaving(store: Store, workspace: str, product: Product, meters: MeterChanges) -> list[Write]:
    if not product.aggregator_id:
        return []
    stored = AGGREGATORS.get(store, workspace, product.aggregator_id)
    meters.sell(stored.value, product.id, None)
    return [stored.unchanged()]


def _refuse_if_subscribed(store: Store, workspace: str, product_id: str, consequence: str) -> None:
    """A new subscription rewrites its products, so one that slips in after this fails the commit."""
    for subscriber in subscribers(store, workspace, product_id):
        raise Conflict(f"The subscription {subscriber.subscription_id} bills this product; {consequence}")
