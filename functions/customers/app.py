"""Creates, reads, changes and deletes customers."""

from meterline.auth import Scope
from meterline.catalog import customers
from meterline.catalog.customers import Customer, CustomerFields
from meterline.http.api import Api, Request
from meterline.http.lists import Listing
from meterline.storage.documents import Planned
from meterline.values.changes import Changes

handler = Api()


@handler.route("POST", "/v1/customers", Scope.ADMIN, status=201)
def create_customer(request: Request, body: CustomerFields) -> Planned[Customer]:
    """Create a customer. Events already sent under its external id become its usage."""
    return customers.creating(request.store, request.workspace, body)


@handler.route("GET", "/v1/customers", Scope.READ)
def list_customers(request: Request, query: customers.CustomersQuery) -> Listing[Customer]:
    """List customers, oldest first."""
    return customers.listed(request.store, request.workspace, query)


@handler.route("GET", "/v2/customers", Scope.READ)
def page_customers(request: Request, query: customers.CursorQuery) -> customers.CustomerPage:
    """List customers with a cursor."""
    return customers.page_after(request.store, request.workspace, query)


@handler.route("GET", "/v1/customers/{id}", Scope.READ)
def get_customer(request: Request) -> Customer:
    """Get a customer by its id or external id."""
    return customers.get(request.store, request.workspace, request.path()).value


@handler.route("GET", "/v2/customers/{id}", Scope.READ)
def get_customer_v2(request: Request) -> Customer:
    """Get a customer by its id or external id."""
    return get_customer(request)


@handler.route("PUT", "/v1/customers/{id}", Scope.ADMIN)
def update_customer(request: Request, body: Changes[CustomerFields]) -> Planned[Customer]:
    """Change the fields that are given."""
    return customers.updating(request.store, request.workspace, request.path(), body)


@handler.route("DELETE", "/v1/customers/{id}", Scope.ADMIN, status=204)
def delete_customer(request: Request) -> Planned[None]:
    """Delete a customer without subscriptions. Its events stay, under the names that they carry."""
    return customers.deleting(request.store, request.workspace, request.path())
