"""Messages once they have left the outbox, and how each has fared at each endpoint."""

from collections.abc import Callable
from typing import Any, Literal

from meterline.base.clock import DAY, SECOND
from meterline.base.storage import EXPIRES, Documents, Planned, Put, Store, put
from meterline.base.values.fields import Identifier, Model, Timestamp
from meterline.base.values.instants import iso
from meterline.base.webhooks.endpoints import ENDPOINTS
from meterline.base.webhooks.outbox import Message, MessageType, posting

KEPT = 30 * DAY

Status = Literal["pending", "succeeded", "failed"]

DataOf = Callable[[Store, str, Message], dict[str, Any] | None]
"""Finds a workspace's message's `data`, which the message may only point at."""


class Attempt(Model):
    endpoint_id: str
    attempted_at: Timestamp
    succeeded: bool
    status_code: int | None
    response: str | None
    error: str | None
    duration_ms: int


class Delivery(Model):
    """One message's way to one endpoint."""

    workspace: str
    message_id: str
    endpoint_id: str
    entry_id: str
    """The outbox entry that began this round of tries. A resend begins another."""
    began: int
    due: int
    status: Status = "pending"
    tries: int = 0
    attempts: tuple[Attempt, ...] = ()


class DeliveryReply(Model):
    endpoint_id: str
    status: Status
    next_attempt_at: Timestamp | None


class MessageReply(Model):
    id: str
    event_type: MessageType
    data: dict[str, Any] | None
    payload: dict[str, Any]
    """The body that endpoints get."""
    created_at: Timestamp
    sent_at: Timestamp
    """The same as `created_at`."""
    deliveries: list[DeliveryReply]
    attempts: list[Attempt]


class Resend(Model):
    endpoint_id: Identifier | None = None


MESSAGES = Documents("webhook message", Message)
DELIVERIES = Documents("webhook delivery", Delivery)


def owner_of(workspace: str, message_id: str) -> str:
    return f"{workspace}/{message_id}"


def saving_message(workspace: str, message: Message, now: int, version: str | None) -> Put:
    more: dict[str, Any] = {"type": message.event_type, EXPIRES: (now + KEPT) // SECOND}
    return put(MESSAGES.key(workspace, message.id), message, version, **more)


def saving_delivery(delivery: Delivery, version: str | None) -> Put:
    key = DELIVERIES.key(owner_of(delivery.workspace, delivery.message_id), delivery.endpoint_id)
    return put(key, delivery, version, **{EXPIRES: (delivery.began + KEPT) // SECOND})


def shown(store: Store, workspace: str, message: Message, data_of: DataOf) -> MessageReply:
    deliveries = [stored.value for stored in DELIVERIES.all(store, owner_of(workspace, message.id))]
    data = data_of(store, workspace, message)
    return MessageReply(
        id=message.id,
        event_type=message.event_type,
        data=data,
        payload={"event_type": message.event_type, "data": data},
        created_at=iso(message.created),
        sent_at=iso(message.created),
        deliveries=[
            DeliveryReply(
                endpoint_id=each.endpoint_id,
                status=each.status,
                next_attempt_at=iso(each.due) if each.status == "pending" else None,
            )
            for each in deliveries
        ],
        attempts=[attempt for each in deliveries for attempt in each.attempts],
    )


def resending(
    store: Store, workspace: str, message_id: str, how: Resend, data_of: DataOf
) -> Planned[MessageReply]:
    message = MESSAGES.get(store, workspace, message_id).value
    if how.endpoint_id:
        ENDPOINTS.get(store, workspace, how.endpoint_id)
    writes = posting(workspace, [message], store.clock.now(), how.endpoint_id)
    return Planned(writes, shown(store, workspace, message, data_of))
