"""What sets a deletion going again: its marker, an event that turns up late, the schedule, and the audit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from meterline.base.clock import DAY
from meterline.base.storage import Planned, Store, Stored, Write, commit
from meterline.metering.deletions import (
    DELETION_JOBS,
    DELETIONS,
    Job,
    Match,
    requested_since,
)
from meterline.metering.deletions.steps import is_covered
from meterline.metering.events import Content, Event
from meterline.metering.rollup import lag
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.markers import Marker


def after_counting(store: Store, changes: Mapping[Change, int]) -> None:
    """For the rollup. While it keeps up, and meets no marker, this reads nothing."""
    late: dict[str, list[Change]] = defaultdict(list)
    for change, counted in changes.items():
        event = change.event
        if event.content and not event.replayed and counted - event.written > lag.LATE:
            late[event.identity.workspace].append(change)
    store.each(lambda workspace: _catch_up(store, workspace, late[workspace]), list(late))
    for change in changes:
        if name := Marker.DELETION.name_in(change.event):
            DELETION_JOBS.change(store, name, partial(_releasing, change.event.revision))


def _catch_up(store: Store, workspace: str, changes: Sequence[Change]) -> None:
    # A change after the request may have replaced a matching version before the job came to it.
    since = min(each.event.written - (DAY if each.old else 0) for each in changes)
    for match in requested_since(store, workspace, since):
        if any(_leaves_work(match, each) for each in changes):
            restart(store, match)


def _leaves_work(match: Match, change: Change) -> bool:
    event = change.event
    sent = [(each, event.written) for each in event.between]
    if change.old:
        sent.append((change.old, change.old_written or event.written))
    return is_covered(match, event) or any(
        match.covers(event.identity.event_type, content.customer, written) for content, written in sent
    )


def unerased(store: Store, event: Event, versions: Sequence[Content], sent: int) -> list[Content]:
    """For a seat's late versions, which may come out of the stream behind the job that was to erase them."""
    matches, event_type = requested_since(store, event.identity.workspace, sent), event.identity.event_type
    return [
        each for each in versions if not any(one.covers(event_type, each.customer, sent) for one in matches)
    ]


def _releasing(marker: int, stored: Stored[Job]) -> list[Write]:
    released = stored.value.model_copy(update={"marker": None, "waiting_for": None})
    return [DELETION_JOBS.queueing(released, stored)] if stored.value.marker == marker else []


def restart(store: Store, match: Match) -> None:
    """From the first series, as rows may have appeared behind the job. Also once it has completed."""

    def plan() -> Planned[None]:
        if stored := DELETION_JOBS.find(store, match.job_name):
            job = Job(match=match, deleted=stored.value.deleted, deleted_before_pass=stored.value.deleted)
            return Planned([DELETION_JOBS.queueing(job, stored)], None)
        deletion = DELETIONS.get(store, match.workspace, match.id)
        job = Job(match=match, deleted=deletion.value.deleted, deleted_before_pass=deletion.value.deleted)
        reopened = deletion.replace(deletion.value.model_copy(update={"completed": None}))
        return Planned([DELETION_JOBS.queueing(job), reopened], None)

    commit(store, plan)
