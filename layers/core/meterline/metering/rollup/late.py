"""Putting a seat's stale versions in its past, so that the order of their arrival changes no level.

It comes after the record's earlier changes have been counted, so its past is whole. It can be repeated.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from meterline.base.storage import Item, Store
from meterline.base.values.instants import EARLIEST
from meterline.metering.events import Content, Event, event_from
from meterline.metering.events.holds import HELD
from meterline.metering.events.late import LATE, late_versions
from meterline.metering.rollup.event_types import open_registry
from meterline.metering.rollup.history import keep
from meterline.metering.series import Series, history
from meterline.metering.series.history import Replacement

Unerased = Callable[[Store, Event, Sequence[Content], int], list[Content]]
"""Given when they were sent, those of an event's versions that no bulk delete has covered since."""

_AFTER_ANY_BATCH = 100_000
"""Added to a timestamp, it makes a place in the order that no version of a batch has."""


def changes_no_row(old: Item | None, new: Item) -> bool:
    """Whether a write has changed only the late versions on an event's item, or its hold."""
    is_same_revision = old is not None and old["revision"] == new["revision"]
    return is_same_revision and not {LATE, HELD}.isdisjoint([*(old or ()), *new])


def keep_late(store: Store, item: Item, unerased: Unerased) -> None:
    event, (sent, versions) = event_from(item), late_versions(item)
    identity = event.identity
    if not open_registry(store, identity.workspace, identity.event_type).value.keeps_past:
        return
    past = [each for each in history.of_record(store, identity) if each.order[0] > event.deleted]
    versions = unerased(store, event, versions, sent)
    late = list(_placed(event, past, _unknown(store, event, past, versions, sent), sent))
    keep(store, [(identity, each) for each in late])
    notes = (
        history.noting_change(Series(identity.workspace, identity.event_type, name), each.old.timestamp)
        for each in late
        for name in each.customers
    )
    store.each(store.write, list({each.key: each for each in notes}.values()))


def _unknown(
    store: Store, event: Event, past: Sequence[Replacement], versions: Sequence[Content], sent: int
) -> list[Content]:
    """Without those whose timestamp another version has. A bulk delete leaves a pointer, but no copy."""
    timestamps = {each.timestamp for each in versions}
    rivals = (each for each in past if each.old.timestamp in timestamps and not _is_of_send(each, sent))
    copies = {each.writes(event.identity)[1].key: each.old.timestamp for each in rivals}
    known = {copies[key] for key in store.get_many(copies)} if copies else set()
    return [each for each in versions if each.timestamp not in known]


def _is_of_send(replacement: Replacement, sent: int) -> bool:
    """An earlier try may have stopped anywhere, so what it has stored is stored again."""
    return replacement.cuts is not None and replacement.arrival == sent


def _placed(
    event: Event, past: Sequence[Replacement], versions: Sequence[Content], sent: int
) -> Iterator[Replacement]:
    """The versions are oldest first."""
    assert event.content
    customers: dict[int, set[str]] = defaultdict(set)
    for each in (event.content, *(one.old for one in past)):
        customers[each.timestamp].add(each.customer)
    begun = {(each.old.timestamp, each.old.customer): each for each in past if _is_of_send(each, sent)}
    timestamps = sorted(customers)
    for version in reversed(versions):
        if first_try := begun.get((version.timestamp, version.customer)):
            yield replace(first_try, old=version)
            continue
        before = bisect_left(timestamps, version.timestamp)
        until = timestamps[bisect_right(timestamps, version.timestamp)]
        cuts = tuple(sorted(customers[timestamps[before - 1]])) if before else ()
        order = (event.revision, version.timestamp - EARLIEST + _AFTER_ANY_BATCH)
        yield Replacement(
            event.identity.record_id,
            order,
            event.revision,
            version,
            version.customer,
            until,
            sent,
            sent,
            cuts,
        )
        timestamps.insert(before, version.timestamp)
