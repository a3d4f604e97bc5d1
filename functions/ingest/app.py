"""Takes in one event, with one storage call."""

from meterline.auth import Scope
from meterline.events.ingest import ingest
from meterline.events.schema import IngestReply, SentEvent, accept
from meterline.http.api import Api, Request

handler = Api()


@handler.route("POST", "/v1/events", Scope.INGEST, status=201)
def send_event(request: Request, body: SentEvent) -> IngestReply:
    """Store an event. It replaces an earlier one with the same event type and record id."""
    event = accept(body, request.workspace, request.store.clock.now())
    return IngestReply(status=ingest(request.store, event).status)
