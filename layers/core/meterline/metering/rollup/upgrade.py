"""When the rollup may begin to write format 2.

During a deploy, functions of both releases run side by side, and the older ones cannot read pages or
tails. So the rollup goes on writing format 1 until none of them can be left. After that each series takes
format 2 at its next commit.
"""

from contextlib import suppress

from meterline.base.auth import workspaces
from meterline.base.clock import MINUTE
from meterline.base.storage import ConditionFailed, Item, Put, Store, as_read
from meterline.base.storage.formats import SWITCH
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.rollup.repairs import is_sealed, note_intact, seal

GRACE = 30 * MINUTE
"""Lambda lets an invocation run for 15, and a deploy that fails may still be rolled back."""


def switch_after(store: Store, wait: int) -> None:
    """It can be brought forward, but never put off."""
    instant = store.clock.now() + wait if wait else 0  # at once, on any clock
    if (switch := store.get(SWITCH)) and switch["from"] <= instant:
        return
    # The first release kept no such notes, and the audit needs them to tell a missed event from a lost row.
    for workspace in workspaces.every(store):
        for item in store.items(EVENT_TYPES.query(workspace.name)):
            note_intact(store, workspace.name, item["sk"])
    if is_sealed(store) is None:
        seal(store)
    with suppress(ConditionFailed):
        store.write(Put(SWITCH, {"from": instant}, as_read("from", switch["from"] if switch else None)))


def note_deployed(store: Store) -> Item | None:
    """For a function that is deployed last. A stack without workspaces stays empty, for a restore."""
    if not (switch := store.get(SWITCH)) and workspaces.every(store):
        switch_after(store, GRACE)
        return store.get(SWITCH)
    return switch
