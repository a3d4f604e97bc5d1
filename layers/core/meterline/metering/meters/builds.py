"""The job that builds an event type's meters over past events, and then reviews its thresholds."""

from meterline.base.jobs import Jobs
from meterline.base.storage import Documents, Put
from meterline.base.values.fields import Model
from meterline.base.values.ids import new_id


class Build(Model):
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


BUILDS = Jobs(Documents("job", Build), lambda job: job.id, lambda job: job.workspace)


def new_build(
    now: int, workspace: str, event_type: str, customer: str | None = None, onward: bool = False
) -> Build:
    return Build(
        id=new_id("job", now), workspace=workspace, event_type=event_type, customer=customer, onward=onward
    )


def queueing_build(
    now: int, workspace: str, event_type: str, customer: str | None = None, onward: bool = False
) -> Put:
    return BUILDS.queueing(new_build(now, workspace, event_type, customer, onward))
