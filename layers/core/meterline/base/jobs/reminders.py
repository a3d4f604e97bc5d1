"""Reminders of when the schedule has to look at something, in the order of their times.

Every change leaves one. They are only hints, so one too many does no harm.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from meterline.base.storage import Delete, Key, Put, Query, Store, Table, as_read, partition
from meterline.base.values.ids import new_version
from meterline.base.values.instants import EARLIEST, stamp


class Reminder(NamedTuple):
    subject: str
    key: Key
    version: str

    def delete(self) -> Delete:
        return Delete(self.key, as_read("version", self.version))


@dataclass(frozen=True)
class Reminders:
    kind: str

    def reminding(self, workspace: str, subject: str, instant: int) -> Put:
        key = Key(Table.CONTROL, partition(self.kind, workspace), f"{stamp(instant)} {subject}")
        return Put(key, {"version": new_version()})

    def due(self, store: Store, workspace: str, until: int) -> Iterator[Reminder]:
        query = Query(Table.CONTROL, partition(self.kind, workspace), (stamp(EARLIEST), f"{stamp(until)}!"))
        for item in store.items(query, expect=100):
            key = Key(Table.CONTROL, item["pk"], item["sk"])
            yield Reminder(item["sk"].partition(" ")[2], key, item["version"])
