"""Reading several series as of one moment, and trying again until no commit has come between.

A read that is too long to fit between two moves goes on as `long_reads` says.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from meterline.base.storage import Store, retrying
from meterline.metering.series import Series
from meterline.metering.series.checked_reads import VERIFIED_FOR, Moved, Torn
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Head

T = TypeVar("T")

KEEP_MOVING = "Events keep being replaced while they are read"


def read_snapshots(store: Store, series: Iterable[Series]) -> list[Snapshot]:
    """Unchecked: a head and a tail may be of different commits."""
    series = list(series)
    found = store.get_many(key for each in series for key in (each.head_key, each.tail_key)) if series else {}
    return [
        Snapshot(store, each, Head.of(found.get(each.head_key)), Tail.of(each, found.get(each.tail_key)))
        for each in series
    ]


def check_whole(snapshots: Sequence[Snapshot]) -> None:
    """Torn if a commit shows in one head or tail, and not yet in another."""
    commits = {each.series: each.head.commit for each in snapshots}
    for each in snapshots:
        head, tail = each.head, each.tail
        is_recent = max(head.commit, tail.commit) + VERIFIED_FOR > each.store.clock.now()
        if (head.layout.has_tail or tail.version) and head.commit != tail.commit and is_recent:
            raise Torn
        if len(snapshots) > 1 and any(
            commits.get(other, head.commit) < head.commit for other in each.partners
        ):
            raise Torn


def snapshots_of(store: Store, series: Iterable[Series]) -> list[Snapshot]:
    check_whole(snapshots := read_snapshots(store, series))
    return snapshots


def has_moved(snapshots: Sequence[Snapshot]) -> bool:
    if not (snapshots := [each for each in snapshots if each.minds_moves]):
        return False
    heads = snapshots[0].store.afresh().get_many(each.series.head_key for each in snapshots)
    return any(heads.get(each.series.head_key, {}).get("moved", "") != each.head.moved for each in snapshots)


def until_whole(store: Store, read: Callable[[], T]) -> T:
    if store.afresh() is not store:  # it would read the same again, so its owner has to start afresh
        return read()
    return retrying(store, lambda _: read(), KEEP_MOVING)


def read_once(store: Store, series: Sequence[Series], read: Callable[[list[Snapshot]], T]) -> T:
    """Torn if an event moved meanwhile, as it may have been seen twice or not at all."""
    snapshots = snapshots_of(store, series)
    if sum(1 for each in snapshots if each.head.version) > 1 and has_moved(snapshots):
        raise Moved
    result = read(snapshots)
    # A read that has met nothing newer is of its snapshots alone.
    unsure = any(
        each.newer_items or (each.head.version and not each.head.layout.numbers_commits) for each in snapshots
    )
    if unsure and has_moved(snapshots):
        raise Moved
    return result
