"""Deleting all events of a customer, of an event type or of a workspace.

A deletion takes what was written up to its request, and nothing later. It is kept for good, and is running
for as long as it has a job.
"""

from collections.abc import Collection
from typing import Literal

from meterline.base.jobs import Jobs
from meterline.base.storage import Documents, Store
from meterline.base.values.fields import Model
from meterline.base.values.ids import first_id

ID_PREFIX = "del"
JOB_PREFIX = "deletion "

Obstacle = Literal["rollup", "audit"]


class Match(Model):
    id: str
    workspace: str
    matching: Literal["customer_id", "event_type", "all"]
    customer_id: str | None
    names: tuple[str, ...] | None
    """Those that the customer had at the request. None means every customer."""
    event_type: str | None
    requested: int

    def has_name(self, name: str) -> bool:
        return self.names is None or name in self.names

    def covers(self, event_type: str, name: str, written: int) -> bool:
        return written <= self.requested and self.event_type in (None, event_type) and self.has_name(name)

    @property
    def job_name(self) -> str:
        return job_name(self.workspace, self.id)


class StoredDeletion(Model):
    match: Match
    deleted: int = 0
    completed: int | None = None


class Place(Model):
    """How far a pass has come. The default is its start."""

    event_type: str = ""
    part: int = 0
    """Which of the customer's names, or which shard of the index."""
    month: dict[str, str] | None = None
    """In that shard, the last month bucket that is done."""
    within: dict[str, str] | None = None
    """The month bucket that `past` and `row` are of."""
    past: str | None = ""
    """The last past version that is done. None once all are."""
    row: str = ""


class Job(Model):
    match: Match
    deleted: int = 0
    place: Place = Place()
    clean: bool = False
    """Whether this pass follows another, and has found nothing left so far."""
    deleted_before_pass: int = 0
    fruitless_passes: int = 0
    not_before: int = 0
    marker: int | None = None
    """The job stands still until the rollup has reached this marker."""
    waiting_for: Obstacle | None = None


DELETIONS = Documents("deletion", StoredDeletion)
DELETION_JOBS = Jobs(
    Documents("deletion job", Job), lambda job: job.match.job_name, lambda job: job.match.workspace
)


def job_name(workspace: str, deletion_id: str) -> str:
    return f"{JOB_PREFIX}{workspace} {deletion_id}"


def running(store: Store, workspace: str) -> list[Match]:
    return [each.value.match for each in DELETION_JOBS.all(store, job_name(workspace, ""))]


def requested_since(store: Store, workspace: str, instant: int) -> list[Match]:
    query = DELETIONS.query(workspace, after=first_id(ID_PREFIX, instant))
    return [DELETIONS.parse(item).value.match for item in store.items(query)]


def unsettling(store: Store, workspace: str, names: Collection[str], since: int | None) -> Match | None:
    """A deletion of usage of these names that is running, or has been requested since the instant."""
    matches = running(store, workspace)
    if since is not None:
        matches += requested_since(store, workspace, since)
    return next((each for each in matches if any(map(each.has_name, names))), None)
