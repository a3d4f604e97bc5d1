"""Giving a crowded day its hours, and a crowded hour its minutes.

Finer buckets cost a write each, and pay only where a read would otherwise fold many rows. They are made
from the start of the bucket onwards, as many as a commit has room for. Later commits go on from there.
"""

from dataclasses import replace
from itertools import groupby

from meterline.base.clock import SECOND
from meterline.base.values.instants import stamp
from meterline.metering.meters import EMPTY
from meterline.metering.rollup.draft import Draft
from meterline.metering.series import Grain
from meterline.metering.series.tallies import Bucket

CROWDED = {Grain.DAY: 96, Grain.HOUR: 256}
MAX_TIME = SECOND
_FOR_THE_FIRST = 4 * SECOND
"""More, as the time spent on a bucket that is not finished is lost."""


def refine(draft: Draft, room: int) -> None:
    """Adds at most `room` buckets to the commit."""
    until = draft.store.clock.now() + MAX_TIME
    for grain, crowded in CROWDED.items():
        for bucket in [each for each in draft.changed_buckets.values() if each.grain is grain]:
            due = bucket.events > bucket.refine_above and (bucket.events > crowded or bucket.fine.length)
            if bucket.thin_from is not None and due and room > 0 and draft.store.clock.now() < until:
                room -= _refine(draft, bucket, room, until)


def _refine(draft: Draft, bucket: Bucket, room: int, until: int) -> int:
    grain, made = bucket.grain.finer, 0
    assert grain
    if not bucket.fine.length and (span := grain.span_at(bucket.first)).holds(bucket.last):
        # All its rows lie in one finer bucket, as those with only a date do, so none has to be read.
        thin_from = draft.new_bucket(grain, span.start).thin_from
        child = replace(bucket, grain=grain, span=span, thin_from=thin_from, states=dict(bucket.states))
        draft.changed_buckets[child.key.sk] = child
        bucket.thin_from, draft.moves = None, True
        return 1
    rows = draft.paged_rows(stamp(bucket.thin.start), stamp(bucket.thin.end), expect=bucket.events)
    for span, some in groupby(
        (row for row in rows if row.content), key=lambda row: grain.span_at(row.timestamp)
    ):
        if made == room:
            return made
        child = draft.new_bucket(grain, span.start)
        for row in some:
            if draft.store.clock.now() > (until if made else until + _FOR_THE_FIRST):
                bucket.refine_above = 0 if made else 2 * bucket.events
                return made
            assert row.content
            child.events += 1
            child.take_in(row)
            for id, meter in draft.meters.items():
                if row.place <= draft.head.cursors[id]:
                    child.states[id] = meter.merge(child.states.get(id, EMPTY), meter.measure(row.content))
        draft.changed_buckets[child.key.sk] = child
        bucket.thin_from, draft.moves, made = span.end, True, made + 1
    bucket.thin_from, draft.moves = None, True
    return made
