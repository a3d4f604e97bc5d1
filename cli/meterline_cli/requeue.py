"""Queueing pending deliveries again, where the queue may have lost them.

The tickets go by way of the outbox, so this needs only the store. A delivery keeps its tries and its
due time, and a second ticket for it sends nothing twice.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from meterline.base.storage import Item, Store, Table, chunks, partition
from meterline.base.telemetry import log_failure
from meterline.base.values.ids import new_id
from meterline.base.webhooks import outbox
from meterline.base.webhooks.messages import DELIVERIES, Delivery
from meterline.base.webhooks.outbox import Entry, Ticket

_TICKETS_IN_ENTRY = 100


def requeue_overdue(store: Store) -> int:
    """Those that should have been tried by now. Returns how many there were."""
    now = store.clock.now()
    return _requeue(store, lambda delivery: delivery.due <= now)


def requeue_pending(store: Store) -> int:
    """All of them, for a queue that is known to hold none. Returns how many there were."""
    return _requeue(store, lambda _: True)


def _requeue(store: Store, wanted: Callable[[Delivery], bool]) -> int:
    queued = 0
    for page in store.pages(Table.CONTROL):
        found = [each for each in _deliveries(page) if each.status == "pending" and wanted(each)]
        _post(store, found)
        queued += len(found)
    return queued


def _deliveries(items: Iterable[Item]) -> Iterator[Delivery]:
    for item in items:
        if item["pk"].startswith(partition(DELIVERIES.kind)):
            try:
                yield DELIVERIES.parse(item).value
            except (KeyError, TypeError, ValueError) as error:
                log_failure("A delivery cannot be read, and was not queued", error, key=item["pk"])


def _post(store: Store, deliveries: Iterable[Delivery]) -> None:
    by_workspace: dict[str, list[Ticket]] = defaultdict(list)
    for each in deliveries:
        ticket = Ticket(workspace=each.workspace, message_id=each.message_id, endpoint_id=each.endpoint_id)
        by_workspace[each.workspace].append(ticket)
    for workspace, tickets in by_workspace.items():
        for some in chunks(tickets, _TICKETS_IN_ENTRY):
            name = new_id("out", store.clock.now())
            store.write(outbox.saving(Entry(id=name, workspace=workspace, messages=(), tickets=tuple(some))))
