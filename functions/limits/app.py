"""Says how much of its limits a customer has used, and who is past a mark."""

from meterline.base.auth import ANY_SCOPE, Scope
from meterline.base.http.api import Api, Request
from meterline.billing.limits import marks, paywall
from meterline.billing.limits.schema import CustomerLimits, MarkedPage, ReachedQuery

handler = Api()


@handler.route("GET", "/v1/customers/{id}/limits", ANY_SCOPE)
def get_limits(request: Request) -> CustomerLimits:
    """Whether a customer may go on, with its limits and balances. The one call for a paywall."""
    return paywall.read(request.store, request.workspace, request.path())


@handler.route("GET", "/v1/limits/reached", Scope.READ)
def list_reached_limits(request: Request, query: ReachedQuery) -> MarkedPage:
    """List the customers that are past a mark of a limit now, oldest first."""
    return marks.listed(request.store, request.workspace, query)
