"""Ingests an event and prices it at once, and finds stored prices."""

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.billing.ingest.priced import ingest_and_price
from meterline.billing.rating import calculations
from meterline.billing.rating.calculations import CalculationReply, CalculationsQuery, Quote, QuoteQuery
from meterline.metering.deletions.resends import make_way
from meterline.metering.events import Pricing
from meterline.metering.events.schema import SentEvent, accept

handler = Api()


@handler.route("POST", "/v1/events/prices", Scope.INGEST, status=201)
def send_and_price_event(request: Request, body: SentEvent, query: QuoteQuery) -> Quote:
    """Store an event and answer with its price. A repeat gives the first result."""
    event = accept(body, request.caller, request.store.clock.now(), Pricing.asked(query.include_tax))
    return query.narrowed(ingest_and_price(request.store, event, make_way))


@handler.route("GET", "/v1/events/prices", Scope.READ)
def list_calculations(request: Request, query: CalculationsQuery) -> list[CalculationReply]:
    """Find stored prices by calculation id, record id, or both."""
    return calculations.listed(request.store, request.workspace, query)
