"""Sending a seat's stale versions down the stream, for the rollup to put in the seat's past.

Only there are all the versions before them known. They ride on the event's item, and keep its revision. A
second write takes them off again, so that the item holds nothing of a customer that it no longer belongs to.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial

from meterline.base.storage import Item, Key, Put, Store, as_read, chunks, commit
from meterline.base.values import exact_json
from meterline.metering.events import Content, Incoming, Status
from meterline.metering.events.holds import HELD
from meterline.metering.events.schema import MAX_EVENT_BYTES

LATE = "late"

_AT_ONCE = 25
"""Items in a transaction. Each may hold three times the largest event."""
_MOST_IN_A_ROUND = 200


def send_late(store: Store, stale: Iterable[Incoming], keeps_past: Callable[[str], bool]) -> None:
    keeps_past, by_key = cache(keeps_past), defaultdict(list)
    for event in (each for each in stale if keeps_past(each.identity.event_type)):
        by_key[event.identity.key].append(event)
    waiting = {key: _rounds(events) for key, events in by_key.items()}
    while waiting:
        some = {key: rounds.pop() for key, rounds in waiting.items()}
        store.each(partial(_send, store, some), chunks(list(some), _AT_ONCE))
        waiting = {key: rounds for key, rounds in waiting.items() if rounds}


def late_versions(item: Item) -> tuple[int, list[Content]]:
    """With the time at which they were sent."""
    sent, *listed = exact_json.loads(item[LATE])
    return sent, [
        Content(customer, timestamp, exact_json.dumps(record)) for customer, timestamp, record in listed
    ]


def _rounds(events: Sequence[Incoming]) -> list[list[Incoming]]:
    """Of those with one timestamp only the first counts. No round is larger than the largest event."""
    firsts = {each.content.timestamp: each for each in reversed(events)}
    found: list[list[Incoming]] = []
    room = 0
    for _, event in sorted(firsts.items()):
        size = len((event.content.text + event.content.customer).encode()) + 24
        if size > room or len(found[-1]) == _MOST_IN_A_ROUND:
            found.append([])
            room = MAX_EVENT_BYTES
        found[-1].append(event)
        room -= size
    return found


def _send(store: Store, versions: Mapping[Key, Sequence[Incoming]], keys: Sequence[Key]) -> None:
    commit(store, partial(_riding, store, versions, keys))
    commit(store, partial(_riding, store, dict.fromkeys(keys, ()), keys))


def _riding(
    store: Store, versions: Mapping[Key, Sequence[Incoming]], keys: Sequence[Key]
) -> tuple[list[Put], None]:
    writes = []
    for key, item in store.get_many(keys).items():
        stale = [each.content for each in versions[key] if each.status_over(item) is Status.STALE]
        listed = [[each.customer, each.timestamp, exact_json.Verbatim(each.text)] for each in stale]
        attributes = {name: value for name, value in item.items() if name not in (LATE, HELD)}
        attributes |= {LATE: exact_json.dumps([store.clock.now(), *listed])} if listed else {}
        if attributes != item:
            writes.append(Put(key, attributes, as_read("revision", item["revision"])))
    return writes, None
