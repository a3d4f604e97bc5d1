"""Moving an outbox entry to the queue. Every step can be repeated, and the entry goes only at the end."""

from contextlib import suppress
from functools import partial

from meterline.base.storage import ConditionFailed, Store, Write, commit
from meterline.base.storage.queues import Queue
from meterline.base.webhooks import endpoints, outbox
from meterline.base.webhooks.messages import (
    DELIVERIES,
    MESSAGES,
    Delivery,
    owner_of,
    saving_delivery,
    saving_message,
)
from meterline.base.webhooks.outbox import Entry, Message, Ticket


def dispatch(store: Store, queue: Queue, entry_id: str) -> None:
    if not (stored := outbox.find(store, entry_id)):
        return
    entry = stored.value
    receivers = [
        each for each in endpoints.every(store, entry.workspace) if entry.only_endpoint in (None, each.id)
    ]

    def post(message: Message) -> None:
        names = [each.id for each in receivers if each.wants(message.event_type)]
        commit(store, partial(_recording, store, entry, message, names))
        for name in names:
            queue.send(
                Ticket(workspace=entry.workspace, message_id=message.id, endpoint_id=name).model_dump_json(),
                0,
            )

    store.each(post, entry.messages)
    store.each(lambda ticket: queue.send(ticket.model_dump_json(), 0), entry.tickets)
    with suppress(ConditionFailed):
        store.write(stored.delete())


def _recording(
    store: Store, entry: Entry, message: Message, endpoint_ids: list[str]
) -> tuple[list[Write], None]:
    now, known = store.clock.now(), MESSAGES.find(store, entry.workspace, message.id)
    earlier = (
        DELIVERIES.find_many(store, owner_of(entry.workspace, message.id), endpoint_ids) if known else {}
    )
    writes: list[Write] = [saving_message(entry.workspace, message, now, known.version if known else None)]
    for name in endpoint_ids:
        old = earlier.get(name)
        if not old or old.value.entry_id < entry.id:
            delivery = Delivery(
                workspace=entry.workspace,
                message_id=message.id,
                endpoint_id=name,
                entry_id=entry.id,
                began=now,
                due=now,
                attempts=old.value.attempts if old else (),
            )
            writes.append(saving_delivery(delivery, old.version if old else None))
    return writes, None
