"""Trying a delivery.

The stored delivery says what is to be done and when. A ticket in the queue only says "look at it", so
a ticket that comes twice or too early sends nothing twice.
"""

from contextlib import suppress

from standardwebhooks import Webhook

from meterline.base.clock import DAY, HOUR, MILLISECOND, MINUTE, SECOND
from meterline.base.runtime import Send
from meterline.base.storage import ConditionFailed, Store, Stored, Write, commit
from meterline.base.storage.queues import Queue
from meterline.base.values import exact_json
from meterline.base.values.instants import iso, to_datetime
from meterline.base.webhooks import pauses
from meterline.base.webhooks.endpoints import ENDPOINTS, Endpoint
from meterline.base.webhooks.messages import (
    DELIVERIES,
    MESSAGES,
    Attempt,
    DataOf,
    Delivery,
    owner_of,
    saving_delivery,
)
from meterline.base.webhooks.outbox import Message, Ticket
from meterline.base.webhooks.sender import TIMEOUT_SECONDS

WAITS = (
    *(seconds * SECOND for seconds in (1, 4, 10)),
    *(minutes * MINUTE for minutes in (1, 5, 15, 30)),
    *(hours * HOUR for hours in (1, 2, 4, 8, 12)),
)
"""After each failure in turn: almost 28 hours in all."""

GIVE_UP = 3 * DAY
"""For a delivery that pauses have kept from using up its tries."""

CLAIM = 30 * SECOND
KEPT_ATTEMPTS = 60


def deliver(store: Store, queue: Queue, send: Send, data_of: DataOf, body: str) -> None:
    stored = _find(store, Ticket.model_validate_json(body))
    if not stored or stored.value.status != "pending":
        return
    if (due := _advance(store, send, data_of, stored)) is not None:
        queue.send(body, max(due - store.clock.now(), 0))


def _find(store: Store, which: Ticket | Delivery) -> Stored[Delivery] | None:
    return DELIVERIES.find(store, owner_of(which.workspace, which.message_id), which.endpoint_id)


def _advance(store: Store, send: Send, data_of: DataOf, stored: Stored[Delivery]) -> int | None:
    """Returns when to look again, if ever."""
    delivery, now = stored.value, store.clock.now()
    if delivery.due > now:
        return delivery.due
    # Waiting for a throttled table must leave time for the request, or Lambda would cut that off.
    early = store if store.deadline is None else store.until(store.deadline - TIMEOUT_SECONDS * SECOND)
    endpoint = ENDPOINTS.find(early, delivery.workspace, delivery.endpoint_id)
    message = MESSAGES.find(early, delivery.workspace, delivery.message_id)
    if not (endpoint and message) or now > delivery.began + GIVE_UP:
        with suppress(ConditionFailed):
            store.write(saving_delivery(delivery.model_copy(update={"status": "failed"}), stored.version))
        return None
    if not pauses.admits(early, endpoint.value.id):
        return now + max(pauses.PAUSE, (now - delivery.began) // 10)
    data = data_of(early, delivery.workspace, message.value)
    claimed_until = store.clock.now() + CLAIM
    try:
        early.write(saving_delivery(delivery.model_copy(update={"due": claimed_until}), stored.version))
    except ConditionFailed:
        return claimed_until
    attempt = _attempt(store, send, endpoint.value, message.value, data)
    # The request has been made, so its result is worth recording past the usual deadline.
    due = commit(store.until(None), lambda: _recording(store.until(None), delivery, attempt))
    pauses.note(store, endpoint.value.id, attempt)
    return due


def _attempt(store: Store, send: Send, endpoint: Endpoint, message: Message, data: object) -> Attempt:
    body = exact_json.dumps({"event_type": message.event_type, "data": data})
    began = store.clock.now()
    headers = {
        "Content-Type": "application/json",
        "User-Agent": "Meterline",
        "webhook-id": message.id,
        "webhook-timestamp": str(began // SECOND),
        "webhook-signature": Webhook(endpoint.secret).sign(
            message.id, to_datetime(began // SECOND * SECOND), body
        ),
    }
    answer = send(endpoint.url, headers, body.encode())
    return Attempt(
        endpoint_id=endpoint.id,
        attempted_at=iso(began),
        succeeded=200 <= (answer.status_code or 0) < 300,
        status_code=answer.status_code,
        response=answer.response,
        error=answer.error,
        duration_ms=(store.clock.now() - began) // MILLISECOND,
    )


def _recording(store: Store, tried: Delivery, attempt: Attempt) -> tuple[list[Write], int | None]:
    if not (stored := _find(store, tried)):
        return [], None
    old = stored.value
    update: dict[str, object] = {"attempts": (*old.attempts, attempt)[-KEPT_ATTEMPTS:]}
    # If a resend has begun another round meanwhile, that round goes on whatever happened here.
    if old.entry_id == tried.entry_id and old.status == "pending":
        if attempt.succeeded or old.tries == len(WAITS):
            update["status"] = "succeeded" if attempt.succeeded else "failed"
        else:
            update |= {"tries": old.tries + 1, "due": store.clock.now() + WAITS[old.tries]}
    new = old.model_copy(update=update)
    return [saving_delivery(new, stored.version)], new.due if new.status == "pending" else None
