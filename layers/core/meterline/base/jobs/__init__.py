"""Work that is done later: jobs, which a write wakes, and reminders, which the schedule looks at.

A job is a document that holds its own place, and exists until its work is done. Saving it wakes the backfill
function through the Control table's stream. `runner` then gives it a shift, which ends by deleting the job
or by saving it again. So a job survives a crash, and a spare wake-up does no harm.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import ConditionFailed, Documents, Put, Store, Stored, Write, commit, put
from meterline.base.values.fields import AFTER_EVERY_IDENTIFIER, Model

J = TypeVar("J", bound=Model)

SHIFT = 20 * SECOND
"""For one job at a time, and for all jobs of one workspace in one batch."""

_OWNER = "deployment"


@dataclass(frozen=True)
class Jobs(Generic[J]):
    """One kind of job."""

    documents: Documents[J]
    name_of: Callable[[J], str]
    workspace_of: Callable[[J], str]

    @property
    def partition(self) -> str:
        return self.documents.query(_OWNER).partition

    def find(self, store: Store, name: str) -> Stored[J] | None:
        return self.documents.find(store, _OWNER, name)

    def all(self, store: Store, prefix: str = "") -> Iterator[Stored[J]]:
        between = (prefix, prefix + AFTER_EVERY_IDENTIFIER) if prefix else None
        return map(self.documents.parse, store.items(replace(self.documents.query(_OWNER), between=between)))

    def queueing(self, job: J, over: Stored[J] | None = None, **notes: int) -> Put:
        """Saves it, and has it wait for a shift."""
        return self.saving(job, over, wake="backfill", **notes)

    def saving(self, job: J, over: Stored[J] | None = None, **notes: str | int) -> Put:
        return put(
            self.documents.key(_OWNER, self.name_of(job)), job, over.version if over else None, **notes
        )

    def wake_all(self, store: Store) -> None:
        """A wake-up can be lost, as to an older release's function during a deploy."""
        with suppress(Unavailable):  # nothing else that the schedule does depends on it
            for stored in self.all(store):
                with suppress(ConditionFailed):  # it is at work
                    store.write(self.queueing(stored.value, stored))

    def change(self, store: Store, name: str, writes: Callable[[Stored[J]], list[Write]]) -> None:
        """Commits what `writes` makes of the job as it stands now, unless it has ended."""
        commit(store, lambda: (writes(stored) if (stored := self.find(store, name)) else [], None))
