"""Creates, reads, changes and deletes customers."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.lists import Listing
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers import lists as customer_lists
from meterline.metering.customers import repository as customers
from meterline.metering.customers.repository import Customer, CustomerFields

handler = Api()


@handler.route("POST", "/v1/customers", Scope.ADMIN, status=201)
def create_customer(request: Request, body: CustomerFields) -> Planned[Customer]:
    """Create a customer. Events already sent under its external id become its usage."""
    return customers.creating(request.store, request.workspace, body)


@handler.route("POST", "/v1/customers/batch", Scope.ADMIN, status=201)
def create_customers(
    request: Request, body: customer_lists.CustomerBatch
) -> customer_lists.CustomerBatchReply:
    """Create up to 50 customers. A bad one fails alone."""
    return customer_lists.create_many(request.store, request.workspace, body, request.retry_key)


@handler.route("GET", "/v1/customers", Scope.READ)
def list_customers(request: Request, query: customer_lists.CustomersQuery) -> Listing[Customer]:
    """List customers, oldest first."""
    return customer_lists.listed(request.store, request.workspace, query)


@handler.route("GET", "/v2/customers", Scope.READ)
def page_customers(request: Request, query: customer_lists.CursorQuery) -> customer_lists.CustomerPage:
    """List customers with a cursor."""
    return customer_lists.page_after(request.store, request.workspace, query)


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
    return customers.updating(request.store, request.workspace, request.path(), body, renamed=CREDITS)


@handler.route("PUT", "/v1/customers/{id}/archive", Scope.ADMIN)
def archive_customer(request: Request) -> Planned[Customer]:
    """Take a customer out of the lists, and refuse it new subscriptions. Those that it has go on."""
    return customers.archiving(request.store, request.workspace, request.path(), archived=True)


@handler.route("PUT", "/v1/customers/{id}/unarchive", Scope.ADMIN)
def unarchive_customer(request: Request) -> Planned[Customer]:
    """Make a customer active again."""
    return customers.archiving(request.store, request.workspace, request.path(), archived=False)


@handler.route("DELETE", "/v1/customers/{id}", Scope.ADMIN, status=204)
def delete_customer(request: Request) -> Planned[None]:
    """Delete a customer without subscriptions. Its events stay, under the names that they carry."""
    return customers.deleting(request.store, request.workspace, request.path())
