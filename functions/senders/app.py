"""Takes in what OpenMeter's and Lago's clients send."""

from meterline.base.auth import Scope
from meterline.base.http.api import Request
from meterline.metering.deletions.resends import make_way
from meterline.metering.senders.api import SendersApi
from meterline.metering.senders.body import ForeignBody, events_in
from meterline.metering.senders.first_versions import store_first_versions

handler = SendersApi()


@handler.route("POST", "/api/v1/events", Scope.INGEST, status=204)
def send_foreign_events(request: Request, body: ForeignBody | None) -> None:
    """Store CloudEvents or Lago's events. The first version of each wins; a bad one refuses them all."""
    events = events_in(handler.headers, body, request.caller, request.store.clock.now())
    store_first_versions(request.store, events, make_way)


@handler.route("POST", "/api/v1/events/batch", Scope.INGEST, status=204)
def send_foreign_batch(request: Request, body: ForeignBody | None) -> None:
    """The same as /api/v1/events, at the path where Lago's clients send a batch."""
    send_foreign_events(request, body)
