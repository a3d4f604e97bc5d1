"""Takes in one event, with one storage call unless it changes nothing."""

from functools import partial

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.metering.deletions.resends import make_way
from meterline.metering.events import Pricing, Status, calculation_id
from meterline.metering.events.ingest import ingest
from meterline.metering.events.late import send_late
from meterline.metering.events.schema import IngestQuery, IngestReply, PromisedPrice, SentEvent, accept

handler = Api()


@handler.route("POST", "/v1/events", Scope.INGEST, status=201)
def send_event(request: Request, body: SentEvent, query: IngestQuery) -> IngestReply | PromisedPrice:
    """Store an event. It replaces an earlier one with the same event type and record id."""
    pricing = (
        Pricing.asked(query.include_tax) | Pricing.BY_WEBHOOK
        if query.with_price_calculation
        else Pricing.NONE
    )
    event = accept(body, request.caller, request.store.clock.now(), pricing)
    outcome = ingest(request.store, event, make_way)
    if outcome.status is Status.STALE:
        # Few events are stale, and meters would add a twentieth to every cold start.
        from meterline.metering.meters.registry import may_keep_past

        send_late(request.store, [event], partial(may_keep_past, request.store, request.workspace))
    if not pricing:
        return IngestReply(status=outcome.status)
    promised = (
        None if outcome.status is Status.STALE else calculation_id(event.identity, outcome.stored.revision)
    )
    return PromisedPrice(status=outcome.status, calculation_id=promised)
