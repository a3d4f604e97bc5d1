"""Says what an event would cost. Its role cannot write."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.billing.rating.calculations import Quote, QuoteQuery
from meterline.billing.rating.simulate import SimulatedEvent, simulate

handler = Api()


@handler.route("POST", "/v1/events/simulate-prices", Scope.INGEST)
def simulate_prices(request: Request, body: SimulatedEvent, query: QuoteQuery) -> Quote:
    """The price that ingesting this event now would give. Nothing is stored."""
    return simulate(request.store, request.caller, body, query)
