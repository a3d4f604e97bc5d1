"""A send that changes nothing leaves the stored event's time of writing, so a running job would take it."""

from collections.abc import Sequence

from meterline.base.clock import DAY
from meterline.base.storage import Item, Key, Store
from meterline.metering.deletions import requested_since, running
from meterline.metering.events.delete import stub_of
from meterline.metering.events.rewrite import rewrite

_MAY_START_AGAIN = 2 * DAY
"""An event that comes out of the stream late starts a completed job again. The stream keeps it for a day."""


def make_way(store: Store, workspace: str, keys: Sequence[Key]) -> bool:
    """Delete now those of the events that a job is going to. Returns whether to store the sends again.

    That does not depend on what this deletes, as the job may have come to an event since it was sent.
    """
    matches = running(store, workspace)
    matches += requested_since(store, workspace, store.clock.now() - _MAY_START_AGAIN)

    def stub(key: Key, item: Item | None) -> Item | None:
        if not item or "ts" not in item:
            return None
        covered = any(each.covers(key.sk, item["customer"], item.get("written", 0)) for each in matches)
        return stub_of(item) if covered else None

    if matches:
        rewrite(store, keys, stub)
    return bool(matches)
