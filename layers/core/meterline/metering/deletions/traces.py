"""Erasing what earlier versions have left of a record that is not deleted itself.

It has moved to another customer, or was sent again after the request. Each write can be repeated.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from meterline.base.storage import Delete, Store
from meterline.base.values.instants import EARLIEST
from meterline.metering.deletions import Match
from meterline.metering.events import Event, Identity, event_from
from meterline.metering.series import Series, history
from meterline.metering.series.history import Replacement

Eraser = Callable[[Store, Match, Iterable[Event]], None]
"""Erases the copies that others keep of these events' earlier versions, as far as the match covers them."""


def erase_past(
    store: Store, match: Match, series: Series, after: str, limit: int, erase_copies: Eraser
) -> tuple[str | None, int]:
    """Returns where to go on, or None at the end, and how many versions it has looked at."""
    found = history.listed(store, series, after, limit)
    gone = [each for _, each in found if _sent(each, series.customer) <= match.requested]
    if gone:
        keys = {Identity(series.workspace, series.event_type, each.record_id).key for each in gone}
        erase_copies(store, match, map(event_from, store.get_many(keys).values()))
        # Closing waits for the job, so a note before the change is seen after it.
        store.write(history.noting_change(series, EARLIEST))
        store.each(partial(_remove, store, match, series), gone)
    return found[-1][0] if len(found) == limit else None, len(found)


def _sent(replacement: Replacement, name: str) -> int:
    """When the version that is this name's was written, or else the latest that it can have been."""
    if replacement.old.customer == name and replacement.old_written:
        return replacement.old_written
    return replacement.arrival


def _remove(store: Store, match: Match, series: Series, replacement: Replacement) -> None:
    """The pointer and another customer's copy stay. They hold no content, and that one's level needs them."""
    _, *copies = replacement.writes(Identity(series.workspace, series.event_type, replacement.record_id))
    by_name = dict(zip(replacement.customers, copies, strict=True))
    own = by_name.pop(series.customer)
    for name, copy in by_name.items():
        if name == replacement.next_customer and match.has_name(name):
            store.write(history.noting_change(replace(series, customer=name), EARLIEST))
            store.write(Delete(copy.key))
    store.write(Delete(own.key))
