"""Creates, reads, changes and deletes products and their price configurations."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.base.values.currencies import DECIMALS, CurrencyReply
from meterline.billing.plans.repository import note_versions, refuse_if_in_a_plan
from meterline.billing.products import configurations
from meterline.billing.products import repository as products
from meterline.billing.products.schema import (
    PRODUCT,
    Configuration,
    ConfigurationFields,
    ConfigurationsQuery,
    Product,
    ProductFields,
    ProductsQuery,
)
from meterline.billing.subscriptions.unused_meters import making_room

handler = Api()


def _to_change(request: Request) -> str:
    """The id of the price configuration in the path."""
    product, _ = configurations.get(request.store, request.workspace, request.path())
    note_versions(request.store, request.workspace, product.value.id)
    return request.path()


@handler.route("POST", "/v1/products", Scope.ADMIN, status=201)
def create_product(request: Request, body: ProductFields) -> Planned[Product]:
    """Create a product, with its prices and, if it is given inline, its aggregator."""
    return making_room(products.creating, request.store, request.workspace, body)


@handler.route("GET", "/v1/products", Scope.READ)
def list_products(request: Request, query: ProductsQuery) -> Listing[Product]:
    """List products, oldest first."""
    return products.listed(request.store, request.workspace, query)


@handler.route("GET", "/v1/products/{id}", Scope.READ)
def get_product(request: Request) -> Product:
    """Get a product."""
    return products.PRODUCTS.get(request.store, request.workspace, request.id_of(PRODUCT)).value


@handler.route("PUT", "/v1/products/{id}", Scope.ADMIN)
def update_product(request: Request, body: Changes[ProductFields]) -> Planned[Product]:
    """Change the fields that are given. Subscriptions keep their prices."""
    note_versions(request.store, request.workspace, product_id := request.id_of(PRODUCT))
    return making_room(products.updating, request.store, request.workspace, product_id, body)


@handler.route("PUT", "/v1/products/{id}/archive", Scope.ADMIN)
def archive_product(request: Request) -> Planned[Product]:
    """Stop selling a product. Subscriptions that have it go on."""
    changes = Changes(ProductFields, {"status": "archived"})
    return making_room(products.updating, request.store, request.workspace, request.id_of(PRODUCT), changes)


@handler.route("PUT", "/v1/products/{id}/unarchive", Scope.ADMIN)
def unarchive_product(request: Request) -> Planned[Product]:
    """Sell a product again."""
    changes = Changes(ProductFields, {"status": "active"})
    return making_room(products.updating, request.store, request.workspace, request.id_of(PRODUCT), changes)


@handler.route("DELETE", "/v1/products/{id}", Scope.ADMIN, status=204)
def delete_product(request: Request) -> Planned[None]:
    """Delete a product that no subscription bills, and no plan has."""
    product_id = request.id_of(PRODUCT)
    plan = products.deleting(request.store, request.workspace, product_id)
    refuse_if_in_a_plan(request.store, request.workspace, product_id)
    return plan


@handler.route("POST", "/v1/price-configurations", Scope.ADMIN, status=201)
def create_price_configuration(request: Request, body: ConfigurationFields) -> Planned[Configuration]:
    """Add a price, or a price group, to a product."""
    if body.product_id:
        note_versions(request.store, request.workspace, body.product_id)
    return making_room(configurations.creating, request.store, request.workspace, body)


@handler.route("GET", "/v1/price-configurations", Scope.READ)
def list_price_configurations(request: Request, query: ConfigurationsQuery) -> Listing[Configuration]:
    """List price configurations."""
    return configurations.listed(request.store, request.workspace, query)


@handler.route("GET", "/v1/price-configurations/{id}", Scope.READ)
def get_price_configuration(request: Request) -> Configuration:
    """Get a price configuration."""
    return configurations.get(request.store, request.workspace, request.path())[1]


@handler.route("PUT", "/v1/price-configurations/{id}", Scope.ADMIN)
def update_price_configuration(
    request: Request, body: Changes[ConfigurationFields]
) -> Planned[Configuration]:
    """Change the fields that are given."""
    return making_room(configurations.updating, request.store, request.workspace, _to_change(request), body)


@handler.route("PUT", "/v1/price-configurations/{id}/prices", Scope.ADMIN)
def replace_prices(request: Request, body: configurations.NewPrices) -> Planned[Configuration]:
    """Replace the tiers."""
    return making_room(configurations.updating, request.store, request.workspace, _to_change(request), body)


@handler.route("PUT", "/v1/price-configurations/{id}/archive", Scope.ADMIN)
def archive_price_configuration(request: Request) -> Planned[Configuration]:
    """Stop selling a price configuration. Subscriptions that have it go on."""
    changes = Changes(ConfigurationFields, {"status": "archived"})
    return making_room(
        configurations.updating, request.store, request.workspace, _to_change(request), changes
    )


@handler.route("PUT", "/v1/price-configurations/{id}/unarchive", Scope.ADMIN)
def unarchive_price_configuration(request: Request) -> Planned[Configuration]:
    """Sell a price configuration again."""
    changes = Changes(ConfigurationFields, {"status": "active"})
    return making_room(
        configurations.updating, request.store, request.workspace, _to_change(request), changes
    )


@handler.route("DELETE", "/v1/price-configurations/{id}", Scope.ADMIN, status=204)
def delete_price_configuration(request: Request) -> Planned[None]:
    """Take a price configuration out of the catalogue."""
    return making_room(configurations.deleting, request.store, request.workspace, _to_change(request))


@handler.route("GET", "/v1/currencies", Scope.READ)
def list_currencies(request: Request) -> list[CurrencyReply]:
    """The currencies that prices may be in, each with the size of its minor unit."""
    return [CurrencyReply(currency=code, currency_decimals=DECIMALS[code]) for code in sorted(DECIMALS)]
