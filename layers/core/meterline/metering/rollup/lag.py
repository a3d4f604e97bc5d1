"""How far behind the rollup is known to be. A rollup that keeps up writes nothing here.

A note holds while its batch may be at work. After that it holds only if a row that it names is still
missing: so a batch that nobody finished is never forgotten, and a repeat that died leaves no false alarm.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import astuple

from meterline.base.clock import HOUR, MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import (
    EXPIRES,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Put,
    Query,
    Store,
    Table,
    as_read,
    partition,
)
from meterline.metering.events import Event, Identity
from meterline.metering.rollup import repairs
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.set_aside import is_set_aside
from meterline.metering.series import Series
from meterline.metering.series.whole_reads import snapshots_of, until_whole

LATE = 10 * SECOND
_NOTES = Query(Table.CONTROL, partition("rollup lag"))
_UNTIL_RETRY = 5 * MINUTE
"""Longer than the function may run, and then wait to be tried again."""
_UNTIL_NEXT_BATCH = 5 * SECOND
_BACKLOG = 10
"""A late batch of so many records probably has another behind it."""


def lag_seconds(store: Store) -> int:
    now = store.clock.now()
    waiting = (
        note
        for note in store.items(_NOTES)
        if note["until"] > now or (now - note["oldest"] > LATE and _is_unfinished(store, note))
    )
    return int(max((now - note["oldest"] for note in waiting), default=0) // SECOND)


def _key(event: Event) -> Key:
    return Key(Table.CONTROL, _NOTES.partition, f"{event.identity.event_id} {event.revision}")


def note_waiting(store: Store, first: Event, lasts: int = _UNTIL_RETRY, todo: Sequence[Change] = ()) -> bool:
    """Returns whether the event is late enough for a note."""
    if late := store.clock.now() - first.written > LATE:
        _note(store, first, lasts, todo)
    return late


def note_done(store: Store, batch: Sequence[Change], noted: bool, left: Sequence[Change]) -> None:
    """`left` is what goes back to the stream, in order. `noted` says that the batch began with a note."""
    if noted and not (left and left[0] is batch[0]):
        with suppress(Unavailable):
            store.write(Delete(_key(batch[0].event)))
    if left:
        if not note_waiting(store, left[0].event, todo=left):
            _note(store, left[0].event, 0, left)  # a prompt retry will not look for it, so it lapses at once
    elif noted and len(batch) >= _BACKLOG:
        note_waiting(store, batch[-1].event, _UNTIL_NEXT_BATCH)


def _note(store: Store, first: Event, lasts: int, todo: Sequence[Change]) -> None:
    now = store.clock.now()
    note: Item = {"oldest": first.written, "until": now + lasts}
    # The two ends stand for the rest. A batch that keeps failing is soon cut down to the record at fault.
    if changes := [each for each in todo if each.rows]:
        ends = (each.rows[-1] for each in dict.fromkeys([changes[0], changes[-1]]))
        rows = [[*astuple(series), row.place, row.revision, not row.content] for series, row in ends]
        note["rows"] = json.dumps(rows)
    else:
        note[EXPIRES] = (now + HOUR) // SECOND
    with suppress(Unavailable):  # counting does not depend on it
        store.write(Put(_key(first), note))


def _is_unfinished(store: Store, note: Item) -> bool:
    def is_missing(series: Series, place: str, revision: int, removes: bool) -> bool:
        row = snapshots_of(store, [series])[0].stored_at([place]).get(place)
        event = Identity(series.workspace, series.event_type, place.partition("#")[2])
        # One that is set aside holds back its own customer alone.
        return (row.revision < revision if row else not removes) and not is_set_aside(store, event.key)

    rows = json.loads(note.get("rows", "[]"))
    try:
        return until_whole(store, lambda: any(is_missing(Series(*each[:3]), *each[3:]) for each in rows))
    except Unavailable:
        raise
    except Exception:  # the series is damaged, which only the audit can mend
        return True


def settle(store: Store, lost_before: int) -> None:
    """Remove lapsed notes. One whose row is missing stays, or is a loss if it is from before that time."""
    now = store.clock.now()
    for note in store.items(_NOTES):
        if note["until"] > now:
            continue
        if _is_unfinished(store, note):
            if note["oldest"] >= lost_before:
                continue
            repairs.note_loss(store, now)
        with suppress(ConditionFailed):
            store.write(Delete(Key(Table.CONTROL, note["pk"], note["sk"]), as_read("until", note["until"])))
