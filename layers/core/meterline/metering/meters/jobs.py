"""Requests to build meters. Writing one wakes the backfill function through the Control stream."""

from meterline.base.storage import Put
from meterline.base.storage.documents import Documents, put
from meterline.base.values.fields import Model
from meterline.base.values.ids import new_id


class Job(Model):
    id: str
    workspace: str
    event_type: str
    customer: str | None = None
    """Only this series. None means every series of the event type."""
    onward: bool = False
    """Go on to the same customer in the next event type that has thresholds."""
    shard: int = 0
    after: dict[str, str] | None = None
    """With `shard`, how far the walk over the index has come."""


JOBS = Documents("job", Job)
OWNER = "deployment"


def new_job(
    now: int, workspace: str, event_type: str, customer: str | None = None, onward: bool = False
) -> Job:
    return Job(
        id=new_id("job", now), workspace=workspace, event_type=event_type, customer=customer, onward=onward
    )


def save_job(job: Job, version: str | None = None, wake: bool = True) -> Put:
    key = JOBS.key(OWNER, job.id)
    return put(key, job, version, wake="backfill") if wake else put(key, job, version)
