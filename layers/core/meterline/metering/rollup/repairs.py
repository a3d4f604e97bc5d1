"""What the rollup and the audit have to know of each other. It is kept in Usage, and is lost with it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from meterline.base.clock import SECOND
from meterline.base.storage import (
    ABSENT,
    EXPIRES,
    Clause,
    Condition,
    ConditionFailed,
    Delete,
    Item,
    Key,
    Put,
    Store,
    Table,
    Write,
    commit,
    partition,
)
from meterline.base.values.instants import LATEST
from meterline.metering.events import Event
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.changes import STREAM_LIFE, Change

_KIND = partition("#repairs")
"""No workspace can have this name."""


def is_repair_note(item: Item) -> bool:
    return bool(item["pk"].startswith(_KIND))


def own_key(name: str) -> Key:
    return Key(Table.USAGE, _KIND, name)


def rising(attribute: str, value: int) -> Condition:
    return (Clause(attribute, "absent"),), (Clause(attribute, "<", value),)


SEALS = (Key(Table.CONTROL, partition("usage seal"), "seal"), own_key("seal"))

# A loss leaves the seal alone, as spends need that. Both instants only rise, so no audit clears a later loss.
_LOST, _AUDITED = own_key("lost"), own_key("audited")


def is_sealed(store: Store) -> bool | None:
    """False if Usage was lost or replaced since the seal was set in both tables. None if it never was."""
    found = store.get_many(SEALS)
    return SEALS[1] in found if SEALS[0] in found else None


def seal(store: Store) -> None:
    for key in reversed(SEALS):
        store.write(Put(key, {}))


def break_seal(store: Store) -> None:
    """No period closes until the audit has set it again."""
    store.write(Put(SEALS[0], {}))
    store.write(Delete(SEALS[1]))


def note_loss(store: Store, until: int) -> None:
    """The stream may never deliver some records that were written before this instant."""
    _raise_to(store, _LOST, until)


def note_audited(store: Store, began: int) -> None:
    """An audit has mended every event that was written before it began."""
    _raise_to(store, _AUDITED, began)


def _raise_to(store: Store, key: Key, instant: int) -> None:
    with suppress(ConditionFailed):
        store.write(Put(key, {"until": instant}, rising("until", instant)))


def has_lost(store: Store) -> bool:
    """Whether records may be lost that no audit has made up for."""
    found = store.get_many([_LOST, _AUDITED])
    return bool(found.get(_LOST, {}).get("until", 0) > found.get(_AUDITED, {}).get("until", 0))


def needs_audit(store: Store) -> bool:
    """Whether any event at all may have no row."""
    return is_sealed(store) is False or has_lost(store)


def _key(workspace: str, event_type: str, name: str) -> Key:
    return Key(Table.USAGE, _KIND + partition(workspace, event_type), name)


def note_intact(store: Store, workspace: str, event_type: str) -> None:
    """While this note stands, an event that was written after it and has no row was never counted."""
    if not store.get(key := _key(workspace, event_type, "intact")):
        with suppress(ConditionFailed):
            store.write(Put(key, {"since": store.clock.now()}, ABSENT))


def note_damage(store: Store, workspace: str, event_type: str) -> None:
    store.write(Delete(_key(workspace, event_type, "intact")))


def intact_since(store: Store, workspace: str, event_type: str) -> int:
    return int((store.get(_key(workspace, event_type, "intact")) or {}).get("since", LATEST))


def note_overtaking(store: Store, workspace: str, event_type: str, events: Sequence[Event]) -> None:
    """These are about to be counted ahead of earlier versions, which the stream may still deliver."""
    now = store.clock.now()

    def note(event: Event) -> None:
        attributes = {"revision": event.revision, "at": now, EXPIRES: (now + STREAM_LIFE) // SECOND}
        store.write(Put(_key(workspace, event_type, f"ahead#{event.identity.record_id}"), attributes))

    def plan() -> tuple[list[Write], None]:
        registry = Registry(store, workspace, event_type)
        return [registry.save(registry.value.model_copy(update={"repaired_at": now}))], None

    if recent := [each for each in events if each.written + STREAM_LIFE > now]:
        store.each(note, recent)
        commit(store, plan)


def with_overtaken(store: Store, registry: Registry, changes: Sequence[Change]) -> list[Change]:
    """The same changes, marked where a repair is ahead of them. Without a recent repair nothing is read."""
    keys = {
        each: _key(registry.workspace, registry.event_type, f"ahead#{each.event.identity.record_id}")
        for each in changes
        if each.event.written < registry.value.repaired_at
    }
    notes = store.get_many(keys.values()) if keys else {}

    def is_overtaken(change: Change) -> bool:
        note = notes.get(keys[change]) if change in keys else None
        return bool(note and change.event.revision < note["revision"] and change.event.written < note["at"])

    return [replace(each, overtaken=True) if is_overtaken(each) else each for each in changes]
