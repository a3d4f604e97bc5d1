"""Applying changes to usage.

A row write counts only if its revision is above the stored one, and deltas are taken from the
stored row. So applying a change twice, or changes in any order, comes to the same totals.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from meterline.meters.jobs import Job, save_job
from meterline.meters.registry import Registry
from meterline.storage import MAX_TRANSACTION_ITEMS, ConditionFailed, Key, Store, Write
from meterline.usage.changes import Change
from meterline.usage.draft import Draft, bucket_keys
from meterline.usage.series import Row
from meterline.usage.turns import Turn
from meterline.values.ids import new_id

BUSY = 8
"""From this many changes on, a lease costs less than one lost race."""


def open_registry(store: Store, workspace: str, event_type: str) -> Registry:
    """Also notes an event type that is seen for the first time, so that it can be listed."""
    registry = Registry(store, workspace, event_type)
    if registry.exists:
        return registry
    with suppress(ConditionFailed):
        store.write(registry.save(registry.value))
    return Registry(store, workspace, event_type)


def apply(store: Store, registry: Registry, changes: Sequence[Change]) -> None:
    """Apply changes that mostly concern one series, in as few transactions as will hold them."""
    with Turn(store, changes[0].rows[-1][0], busy=len(changes) >= BUSY) as turn:
        for some in _transactions(changes):
            turn.commit(partial(_plan, store, registry, some))


def is_newer(row: Row, stored: Row | None) -> bool:
    return stored is None or row.revision > stored.revision


def _plan(store: Store, registry: Registry, changes: Sequence[Change]) -> tuple[list[Write], None]:
    rows = [write for change in changes for write in change.rows]
    draft = Draft(store, registry, {series for series, _ in rows})
    draft.load(rows)
    for series, row in rows:
        if is_newer(row, draft.stored(series, row.place)):
            draft.put_row(series, row)
    if not draft.changed:
        return [], None
    jobs = (
        Job(
            id=new_id("job", store.clock.now()),
            workspace=series.workspace,
            event_type=series.event_type,
            customer=series.customer,
        )
        for series in draft.unbuilt
    )
    return [*draft.writes(), *map(save_job, jobs)], None


def _transactions(changes: Sequence[Change]) -> Iterator[list[Change]]:
    """Cut so that the most which each part could write fits. One event's two rows stay together."""
    part: list[Change] = []
    keys: set[Key] = set()
    for change in changes:
        needed = _keys(change)
        # One place is kept for the check on the event type's meters.
        if part and len(keys) + len(needed - keys) >= MAX_TRANSACTION_ITEMS:
            yield part
            part, keys = [], set()
        part.append(change)
        keys |= needed
    yield part


def _keys(change: Change) -> set[Key]:
    keys: set[Key] = set()
    for series, row in change.rows:
        keys.update(bucket_keys(series, row.timestamp))
        keys.update((series.row_key(row.place), series.head_key, series.key("a job, perhaps")))
    return keys
