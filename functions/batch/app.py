"""Takes in up to 5000 events at once."""

from functools import partial

from meterline.base.auth import Scope
from meterline.base.http.api import Api, Request
from meterline.base.http.replies import Encoded
from meterline.metering.deletions.resends import make_way
from meterline.metering.events.batch import Batch, BatchReply, ingest_batch
from meterline.metering.meters.registry import may_keep_past

handler = Api()


@handler.route("POST", "/v1/events/batch", Scope.INGEST, status=201)
def send_batch(request: Request, body: Batch) -> Encoded[BatchReply]:
    """Store 1 to 5000 events. A bad event fails alone; after a 503, send the whole batch again."""
    keeps_past = partial(may_keep_past, request.store, request.workspace)
    return ingest_batch(request.store, request.caller, body, keeps_past, make_way)
