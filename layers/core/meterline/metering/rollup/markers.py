"""Markers in the Events stream. A rollup that reaches one has counted what came before it in that shard.

A marker has the form of a stub, so a rollup or an audit of any release passes over it.
"""

from enum import StrEnum

from meterline.base.storage import Condition, Item, Key, Put, partition
from meterline.metering.events import Event, Identity


class Marker(StrEnum):
    """Each kind is stored under a name that no workspace can have."""

    DELETION = "#deletions"
    HEARTBEAT = "#heartbeat"

    def key(self, name: str) -> Key:
        return Identity(self.value, "marker", name).key

    def put(self, name: str, number: int, now: int, condition: Condition = (), **facts: int) -> Put:
        return Put(self.key(name), {"revision": number, "written": now, **facts}, condition)

    def name_in(self, event: Event) -> str | None:
        return event.identity.record_id if event.identity.workspace == self.value else None


def is_marker(item: Item) -> bool:
    return bool(item["pk"].startswith(tuple(partition(kind.value) for kind in Marker)))
