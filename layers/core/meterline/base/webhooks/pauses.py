"""Keeping an endpoint that hangs from using up the workers that the others need.

After a slow failure it is paused, and gets one try each minute until one ends quickly or well.
"""

from contextlib import suppress

from meterline.base.clock import DAY, MINUTE, SECOND
from meterline.base.storage import (
    EXPIRES,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Put,
    Store,
    Table,
    as_read,
    partition,
)
from meterline.base.webhooks.messages import Attempt

PAUSE = MINUTE
SLOW_MS = 4000


def _key(endpoint_id: str) -> Key:
    return Key(Table.CONTROL, partition("webhook pause", endpoint_id), "pause")


def _pause(store: Store) -> Item:
    now = store.clock.now()
    return {"until": now + PAUSE, EXPIRES: (now + DAY) // SECOND}


def admits(store: Store, endpoint_id: str) -> bool:
    if not (pause := store.get(_key(endpoint_id))):
        return True
    if pause["until"] <= store.clock.now():
        with suppress(ConditionFailed):
            store.write(Put(_key(endpoint_id), _pause(store), as_read("until", pause["until"])))
            return True
    return False


def note(store: Store, endpoint_id: str, attempt: Attempt) -> None:
    if not attempt.succeeded and attempt.duration_ms >= SLOW_MS:
        store.write(Put(_key(endpoint_id), _pause(store)))
    elif store.get(_key(endpoint_id)):
        store.write(Delete(_key(endpoint_id)))
