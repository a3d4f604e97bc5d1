"""Keeping the versions that changes replace, and erasing those of deleted records.

Each write can be repeated. They come before the commit that counts the change, and a reader passes
over whatever is ahead of the rows.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, pairwise

from meterline.base.clock import SECOND
from meterline.base.storage import EXPIRES, ConditionFailed, Delete, Key, Put, Store
from meterline.base.values.instants import EARLIEST
from meterline.metering.events import Event, Identity, last_delete
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.repairs import rising
from meterline.metering.series import TOMBSTONE_LIFE, Row, Series, history
from meterline.metering.series.history import Replacement


def replacements_in(change: Change) -> list[Replacement]:
    event = change.event
    old_revision = event.revision - 1 if change.old_revision is None else change.old_revision
    if not event.content:
        return []
    old = change.old if old_revision > event.deleted else None
    found = []
    for position, (before, after) in enumerate(pairwise([old, *event.between, event.content])):
        if before and before != after and after:
            order = (event.revision if position else old_revision + 1, position)
            found.append(
                Replacement(
                    event.identity.record_id,
                    order,
                    event.revision,
                    before,
                    after.customer,
                    after.timestamp,
                    event.written,
                    event.written if position else change.old_written,
                )
            )
    return found


def skipped_over(change: Change, counted: Row) -> list[Put]:
    """Keeps a counted version whose own replacement the stream has lost, or has yet to deliver."""
    event, old = change.event, counted.content
    following = change.old or event.content
    missed = event.deleted < counted.revision < event.revision - 1 and change.old_revision is None
    if not (missed and old and following and event.content and old != following):
        return []
    order = (counted.revision + 1, 0)
    return Replacement(
        counted.record_id, order, event.revision, old, following.customer, following.timestamp, event.written
    ).writes(event.identity)


def record(store: Store, changes: Sequence[Change]) -> None:
    replaced = [(each.event.identity, one) for each in changes for one in replacements_in(each)]
    events = sorted((each.event for each in changes), key=lambda event: event.deleted)
    deleted = {event.identity: event for event in events}
    deleted = {identity: event for identity, event in deleted.items() if event.deleted}
    noted = _noted_deletes(store, deleted)
    stubs = {each.event.identity for each in changes if not each.event.content}
    due = [each for name, each in deleted.items() if name in stubs or each.deleted > noted.get(name, 0)]
    store.each(partial(erase, store), due)
    keep(store, replaced)


def keep(store: Store, replaced: Sequence[tuple[Identity, Replacement]]) -> None:
    # Not from the notes: a delete that was counted while the event type kept no past has left none.
    known = _stored_deletes(store, (identity for identity, _ in replaced))
    replaced = [(identity, each) for identity, each in replaced if each.order[0] > known.get(identity, 0)]
    store.each(lambda each: _write(store, *each), replaced)
    # Another worker may have erased the record just before those writes.
    known = _stored_deletes(store, (identity for identity, _ in replaced))
    for identity, each in replaced:
        if each.order[0] <= known.get(identity, 0):
            _remove(store, identity, each)


def unerased(store: Store, event: Event) -> list[Replacement]:
    return [each for each in history.of_record(store, event.identity) if each.order[0] <= event.deleted]


def erase(store: Store, event: Event) -> None:
    """A note of the delete spares the record's later changes from erasing it again."""
    identity = event.identity
    note = {"revision": event.deleted, EXPIRES: (store.clock.now() + TOMBSTONE_LIFE) // SECOND}
    with suppress(ConditionFailed):
        store.write(Put(_delete_key(identity), note, rising("revision", event.deleted)))
    gone = unerased(store, event)
    # Before, in case this is cut short; and after, in case a period was recounted in between.
    _note_erasure(store, identity, gone)
    store.each(partial(_remove, store, identity), gone)
    _note_erasure(store, identity, gone)


def _note_erasure(store: Store, identity: Identity, gone: Iterable[Replacement]) -> None:
    for name in {name for each in gone for name in each.customers}:
        store.write(history.noting_change(Series(identity.workspace, identity.event_type, name), EARLIEST))


def note_changes(store: Store, changes: Sequence[Change]) -> None:
    """After the commit, so that whoever sees a note's new version sees the change too."""
    deletes = _stored_deletes(store, (each.event.identity for each in changes if replacements_in(each)))
    store.each(store.write, _notes(changes, deletes))


def writes_of(changes: Sequence[Change]) -> list[Put]:
    """For a few changes that are counted as they are stored. The stream writes the same again."""
    written = (one.writes(each.event.identity) for each in changes for one in replacements_in(each))
    return [*chain.from_iterable(written), *_notes(changes, {})]


def _notes(changes: Sequence[Change], deletes: Mapping[Identity, int]) -> list[Put]:
    notes: dict[Key, Put] = {}
    for change in changes:
        event, identity = change.event, change.event.identity
        versions = [each for each in (change.old, *event.between, event.content) if each]
        replaced = replacements_in(change) if change.old else []
        # If the record has been deleted since, the old version was not kept, so its time changes too.
        if replaced and replaced[0].order[1] == 0 and replaced[0].order[0] > deletes.get(identity, 0):
            instant = min(map(_unsettles_from, replaced))
        else:
            instant = min((each.timestamp for each in versions), default=EARLIEST)
        for name in {each.customer for each in versions}:
            note = history.noting_change(Series(identity.workspace, identity.event_type, name), instant)
            notes[note.key] = note
    return list(notes.values())


def _unsettles_from(replacement: Replacement) -> int:
    """A record that leaves on arrival can then be given a version, elsewhere, that cuts its past here."""
    leaves = replacement.keeps_timestamp and replacement.next_customer != replacement.old.customer
    return replacement.old.timestamp if leaves else replacement.at


def traces_of(identity: Identity, replacement: Replacement) -> list[Key]:
    """Once it has been written, one of these exists: its copy, or the note of the delete that erased that."""
    return [replacement.writes(identity)[1].key, _delete_key(identity)]


def _write(store: Store, identity: Identity, replacement: Replacement) -> None:
    for write in replacement.writes(identity):
        store.write(write)


def _remove(store: Store, identity: Identity, replacement: Replacement) -> None:
    pointer, *copies = replacement.writes(identity)
    for write in (*copies, pointer):
        store.write(Delete(write.key))


def _delete_key(identity: Identity) -> Key:
    return history.record_key(identity, "deleted")


def _noted_deletes(store: Store, identities: Iterable[Identity]) -> dict[Identity, int]:
    keys = {_delete_key(each): each for each in identities}
    return {keys[key]: item["revision"] for key, item in store.get_many(keys).items()} if keys else {}


def _stored_deletes(store: Store, identities: Iterable[Identity]) -> dict[Identity, int]:
    """As the events themselves have them, which may be ahead of the stream."""
    keys = {each.key: each for each in identities}
    return {keys[key]: last_delete(item) for key, item in store.get_many(keys).items()} if keys else {}
