"""One step of a deletion: some stubs, in one transaction with the job's place and count.

Rows only say where to look. The event itself decides whether it goes, on condition of its revision.
"""

from dataclasses import dataclass

from meterline.base.clock import SECOND
from meterline.base.storage import MAX_TRANSACTION_ITEMS, Item, Key, Put, Store
from meterline.metering.deletions import Job, Match, Place
from meterline.metering.deletions.traces import Eraser, erase_past
from meterline.metering.deletions.walk import next_rows, portions
from meterline.metering.events import Event, Identity, event_from
from meterline.metering.events.delete import stub_of
from meterline.metering.events.rewrite import next_revision
from meterline.metering.series import Row

STEP_ROWS = MAX_TRANSACTION_ITEMS - 2
"""The job and its marker take the rest."""
STEP_PORTIONS = 25
STEP_TIME = SECOND


@dataclass(frozen=True)
class Step:
    stubs: list[Put]
    job: Job
    ends_pass: bool


def plan_step(store: Store, job: Job, erase_copies: Eraser) -> Step:
    match = job.match
    rows, place = _gather(store, match, job.place, erase_copies)
    items = store.get_many({key for key, _ in rows}) if rows else {}
    events = {key: event_from(item) for key, item in items.items()}
    doomed = {key for key, event in events.items() if is_covered(match, event)}
    erase_copies(store, match, (event for key, event in events.items() if key not in doomed))
    stubs = [next_revision(store, key, items[key], stub_of(items[key])) for key in doomed]
    still_counted = any(
        row.content and key in items and _has_left(match, items[key], row) for key, row in rows
    )
    update = {
        "place": place or Place(),
        "deleted": job.deleted + len(stubs),
        "clean": job.clean and not (stubs or still_counted),
        "waiting_for": None,
    }
    return Step(stubs, job.model_copy(update=update), place is None)


def is_covered(match: Match, event: Event) -> bool:
    content = event.content
    return content is not None and match.covers(event.identity.event_type, content.customer, event.written)


def _has_left(match: Match, item: Item, row: Row) -> bool:
    """Changes after the request do not count, or a busy series would keep the job from ever ending."""
    written = item.get("written" if "ts" in item else "left_written", 0)
    return bool(item["revision"] > row.revision and written <= match.requested)


def _gather(
    store: Store, match: Match, start: Place, erase_copies: Eraser
) -> tuple[list[tuple[Key, Row]], Place | None]:
    """The next rows with their events' keys, and the place after them. Erases past versions on the way."""
    found: list[tuple[Key, Row]] = []
    room, enough = STEP_ROWS, store.clock.now() + STEP_TIME
    for number, portion in enumerate(portions(store, match, start), 1):
        if isinstance(portion, Place):
            following = portion
        else:
            series, place, following = portion.series, portion.place, portion.following
            if place.past is not None:
                past, seen = erase_past(store, match, series, place.past, room, erase_copies)
                place, room = place.model_copy(update={"past": past}), room - seen
                if past is not None:
                    return found, place
            rows = next_rows(store, portion, place.row, room)
            found += [(Identity(match.workspace, series.event_type, row.record_id).key, row) for row in rows]
            if not (room := room - len(rows)):
                return found, place.model_copy(update={"row": rows[-1].place})
        if number == STEP_PORTIONS or store.clock.now() > enough:
            return found, following
    return found, None
