"""Working through a batch of the Events table's stream records.

Storage trouble hands records back to Lambda. A record that fails for any other reason would fail
for ever, so it is set aside, and the rest go on.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Item, Store, wire
from meterline.base.storage.streams import Record
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.metering.events import event_from
from meterline.metering.events.late import LATE
from meterline.metering.rollup import heartbeat, lag, repairs
from meterline.metering.rollup.changes import SURELY_KEPT, Change
from meterline.metering.rollup.commits import Rollup
from meterline.metering.rollup.late import Unerased, changes_no_row, keep_late
from meterline.metering.rollup.markers import Marker
from meterline.metering.rollup.set_aside import set_aside
from meterline.metering.rollup.waves import slices, waves

AfterBatch = Callable[[Store, Mapping[Change, int]], None]
"""Is given the changes before any that are handed back, each with a time by which it had been counted."""

_GRACE = 2 * SECOND
"""For a batch's ending, out of the function's reserve. Or one that uses all its time would never advance."""


def consume(
    store: Store,
    records: Sequence[Record],
    rollup_for: Callable[[Store, str, str], Rollup],
    after_batch: AfterBatch,
    deployed: bool,
    unerased: Unerased,
) -> Record | None:
    """Returns the first record that has to be delivered again, if any."""
    rollup = cache(partial(rollup_for, store))
    positions: dict[Change, int] = {}
    counted_at: dict[Change, int] = {}
    event_types: set[tuple[str, str]] = set()
    carrying_late: dict[int, Item] = {}

    def apply(group: list[Change]) -> list[Change]:
        """Returns what is left to do."""
        identity, left = group[0].event.identity, list[Change]()
        parts = slices(group)
        for number, some in enumerate(parts):
            try:
                failed = rollup(identity.workspace, identity.event_type).apply(some)
                counted_at.update(dict.fromkeys(some, store.clock.now()))
                event_types.add((identity.workspace, identity.event_type))
            except Unavailable:
                return [*left, *(each for rest in parts[number:] for each in rest)]
            except Exception as error:  # the event type's meters cannot be read
                failed = dict.fromkeys(some, error)
            left += [
                each for each, why in failed.items() if not set_aside(store, records[positions[each]], why)
            ]
        return left

    for position, record in enumerate(records):
        try:
            if _is_blank(record):
                continue
            old, new = _images(record)
            if not changes_no_row(old, new):
                positions[_change(old, new)] = position
            elif LATE in new:
                carrying_late[position] = new
        except Exception as error:
            if not set_aside(store, record, error):
                return records[0]
    left: list[Change] = []
    batch = list(positions)
    late = bool(batch) and lag.note_waiting(store, batch[0].event, todo=batch)
    ordered = waves(positions)
    for _ in range(2):
        for wave in ordered:
            # Once something is left over, later waves wait too, so that an event's changes stay in order.
            unapplied = wave if left else store.each(apply, wave)
            for group in unapplied:
                left += group
        # A threshold that was added meanwhile may have been reviewed just before these commits.
        # Applying them again changes no total, but does look at it.
        try:
            if left or not any(rollup(*each).is_outdated() for each in event_types):
                break
        except Unavailable:
            return records[0]
        rollup.cache_clear()
    resume = min((positions[change] for change in left), default=len(records))
    resume = _keep_late(store, records, carrying_late, resume, unerased)
    now = store.clock.now()
    done = {each: counted_at.get(each, now) for each, position in positions.items() if position < resume}
    beats = [records[positions[each]] for each in done if Marker.HEARTBEAT.name_in(each.event)]
    ending = store.until(store.deadline and store.deadline + _GRACE)
    followed = _followed(ending, after_batch, done)
    if not (followed and _answered(ending, beats, done, deployed)):
        return records[0]
    lag.note_done(ending, batch, late, sorted(left, key=positions.__getitem__))
    if len(records) > len(beats):  # an idle stack pays for no metrics
        emit_metrics(RecordsRolledUp=resume - len(beats), RecordsDeferred=len(records) - resume)
    return records[resume] if resume < len(records) else None


def _keep_late(
    store: Store, records: Sequence[Record], items: Mapping[int, Item], resume: int, unerased: Unerased
) -> int:
    """For the records before `resume`. Returns the place from which records have to be delivered again."""
    by_event = defaultdict(list)
    for position in (each for each in items if each < resume):
        by_event[items[position]["pk"], items[position]["sk"]].append(position)

    def keep(positions: list[int]) -> int:
        for position in positions:
            try:
                keep_late(store, items[position], unerased)
            except Unavailable:
                return position
            except Exception as error:
                if not set_aside(store, records[position], error):
                    return position
        return resume

    return min(store.each(keep, list(by_event.values())), default=resume)


def _followed(store: Store, after_batch: AfterBatch, changes: Mapping[Change, int]) -> bool:
    try:
        after_batch(store, changes)
    except Unavailable:
        return False
    except Exception as error:  # it would fail for ever, and counting does not depend on it
        log_failure("A deletion could not be woken; run meterline audit --repair", error)
        emit_metrics(RecordsFailed=1)
    return True


def _answered(store: Store, beats: Sequence[Record], done: Iterable[Change], deployed: bool) -> bool:
    kept_since = store.clock.now() - SURELY_KEPT
    try:
        # Heartbeats take one shard. Any other may have dropped records just ahead of so old a one.
        if deployed and any(0 < each.event.written < kept_since and not each.event.replayed for each in done):
            repairs.note_loss(store, kept_since)
        for record in beats:
            heartbeat.note_counted(store, record, deployed)
    except Unavailable:
        return False
    return True


def _is_blank(record: Record) -> bool:
    """moto reports an update that creates an item as two changes, the first with only the keys."""
    return bool(record["dynamodb"].get("NewImage", {}).keys() == {"pk", "sk"})


def _images(record: Record) -> tuple[Item | None, Item]:
    images = record["dynamodb"]
    # Meterline never removes an event's item. If someone else has, this fails, and the audit mends it.
    return wire.decode(images["OldImage"]) if images.get("OldImage") else None, wire.decode(
        images["NewImage"]
    )


def _change(before: Item | None, after: Item) -> Change:
    old, new = event_from(before) if before else None, event_from(after)
    # A tail takes its rows unread, and one that is damaged would fail every read of its series.
    if new.content and "id" not in new.content.record:
        raise ValueError("The record has no id")
    return Change(old.content if old else None, new, old_written=old.written if old else 0)
