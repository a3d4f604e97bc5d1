"""Reminders of when the schedule has to look at something, in the order of their times.

Every change leaves one. They are only hints, so one too many does no harm.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from meterline.base.jobs.turns import Task, side_by_side
from meterline.base.storage import ConditionFailed, Delete, Key, Put, Query, Store, Table, as_read, partition
from meterline.base.values.ids import new_version
from meterline.base.values.instants import EARLIEST, stamp

_AT_ONCE = 32

Look = Callable[[str], Generator[None, None, int | None]]
"""A task for one subject, which returns when to look again, if ever."""


class Reminder(NamedTuple):
    subject: str
    key: Key
    version: str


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

    def attend_to(self, store: Store, workspace: str, until: int, look: Look) -> Task:
        """Looks at each subject that is due, and only then takes its reminders away."""

        def attend(subject: str, reminders: Sequence[Reminder]) -> Task:
            # Past `until`, so that this run does not come back to it, and behind those that still wait.
            if (again := (yield from look(subject))) is not None:
                store.write(self.reminding(workspace, subject, max(again, until + 1)))
            for each in reminders:
                with suppress(ConditionFailed):
                    store.write(Delete(each.key, as_read("version", each.version)))

        while True:
            due = list(islice(self.due(store, workspace, until), _AT_ONCE))
            subjects = dict.fromkeys(each.subject for each in due)
            yield from side_by_side(
                store, (attend(name, [each for each in due if each.subject == name]) for name in subjects)
            )
            if len(due) < _AT_ONCE:
                return
