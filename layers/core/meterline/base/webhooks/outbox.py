"""Messages that are yet to be queued. They are written in the transaction that gives rise to them."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

from meterline.base.storage import Documents, Put, Store, Stored, chunks, put
from meterline.base.values.fields import Model
from meterline.base.values.ids import new_id

MessageType = Literal[
    "aggregator.threshold_crossed",
    "event.price_calculated",
    "aggregator.updated",
    "statement.closed",
    "credit.low_balance",
    "credit.balance_at_zero",
    "limit.reached",
]


class Message(Model):
    id: str
    event_type: MessageType
    created: int
    data: dict[str, Any] | None = None
    calculation_id: str | None = None
    """In place of `data`, so that no copy of a record outlives the deletion of its event."""
    statement_id: str | None = None
    """In place of `data`, which can be large."""


class Ticket(Model):
    """What the queue carries: which delivery to look at."""

    workspace: str
    message_id: str
    endpoint_id: str


class Entry(Model):
    id: str
    workspace: str
    messages: tuple[Message, ...]
    only_endpoint: str | None = None
    tickets: tuple[Ticket, ...] = ()
    """For deliveries that have begun already, and that the queue may have lost."""


_ENTRIES = Documents("outbox", Entry)


def message(event_type: MessageType, now: int, **content: Any) -> Message:
    return Message(id=new_id("msg", now), event_type=event_type, created=now, **content)


def posting(
    workspace: str, messages: Sequence[Message], now: int, only_endpoint: str | None = None
) -> list[Put]:
    entries = (
        Entry(id=new_id("out", now), workspace=workspace, messages=tuple(some), only_endpoint=only_endpoint)
        for some in chunks(messages, 50)
    )
    return [saving(entry) for entry in entries]


def saving(entry: Entry, version: str | None = None) -> Put:
    """Writing an entry wakes the outbox function. The id's last digit spreads entries over partitions."""
    return put(_ENTRIES.key(entry.id[-1], entry.id), entry, version, wake="outbox")


def find(store: Store, entry_id: str) -> Stored[Entry] | None:
    return _ENTRIES.find(store, entry_id[-1], entry_id)


def waiting(store: Store) -> Iterator[Stored[Entry]]:
    return (entry for digit in "0123456789abcdef" for entry in _ENTRIES.all(store, digit))
