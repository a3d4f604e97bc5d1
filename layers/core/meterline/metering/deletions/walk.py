"""Where a deletion's events can be: the series that it matches, in an order that a job can resume."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from meterline.base.storage import Query, Store, Table
from meterline.base.values.calendar import ALL_TIME
from meterline.base.values.instants import stamp
from meterline.metering.deletions import Match, Place
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.series import BUILT, SHARDS, Grain, Row, Series, index_partition
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket
from meterline.metering.series.whole_reads import read_once, until_whole


@dataclass(frozen=True)
class Portion:
    """A series, or one month of it."""

    series: Series
    low: str
    high: str
    place: Place
    following: Place


def portions(store: Store, match: Match, start: Place) -> Iterator[Portion | Place]:
    """From `start` on. A bare place marks progress through a part of the index that holds nothing more."""
    for event_type in _event_types(store, match, start.event_type):
        place = start if event_type == start.event_type else Place(event_type=event_type)
        if match.names is None:
            yield from _indexed(store, match.workspace, place)
            continue
        for name in match.names[place.part :]:
            following = Place(event_type=event_type, part=place.part + 1)
            yield Portion(Series(match.workspace, event_type, name), "", BUILT, place, following)
            place = following


def _event_types(store: Store, match: Match, first: str) -> Iterator[str]:
    if only := match.event_type or first:
        yield only
    if not match.event_type:
        items = store.items(EVENT_TYPES.query(match.workspace, after=first), expect=25)
        yield from (item["sk"] for item in items)


def _indexed(store: Store, workspace: str, place: Place) -> Iterator[Portion | Place]:
    """Each row, also in a tail, is of a month that has a bucket in the index."""
    event_type = place.event_type
    for shard in range(place.part, SHARDS):
        partition = index_partition(workspace, event_type, shard)
        query = Query(Table.USAGE, partition, Grain.MONTH.between(ALL_TIME), index=True)
        while True:
            page = store.query(query, 25, place.month)
            for item in page.items:
                series, month = Series.of(item), {name: item[name] for name in ("pk", "sk", "ix")}
                span = Bucket.of(series, item).span
                following = Place(event_type=event_type, part=shard, month=month)
                # The index may have gained a month since the place was saved, and a row's place is no
                # place in another series.
                fresh = Place(event_type=event_type, part=shard, month=place.month, within=month)
                own = place if place.within == month else fresh
                yield Portion(series, stamp(span.start), stamp(span.end), own, following)
                place = following
            if page.resume is None or not page.items:
                break
        yield (place := Place(event_type=event_type, part=shard + 1))


def next_rows(store: Store, portion: Portion, after: str, limit: int) -> list[Row]:
    """Of the pages and of the tail, with tombstones. Fewer than `limit` are the last."""
    low = max(portion.low, after + "\0" if after else "")

    def read(snapshots: list[Snapshot]) -> list[Row]:
        (snapshot,) = snapshots
        if snapshot.head.version is None:
            return []
        in_tail = [row for row in snapshot.tail.rows if low <= row.place < portion.high]
        paged = islice(snapshot.paged_rows(low, portion.high, expect=limit), limit)
        ordered = sorted([*in_tail, *paged], key=lambda row: (row.place, row.revision))
        return list({row.place: row for row in ordered}.values())[:limit]

    return until_whole(store, lambda: read_once(store, [portion.series], read))
