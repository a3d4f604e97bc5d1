"""Finding a maximum, minimum or latest value again, once the event that had it has gone.

It cannot be subtracted, so the rows of the finest bucket are folded again, and then each tally above from
the level below. Where that would take long, the meter is left to the backfill, which works in steps.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce

from meterline.base.clock import SECOND
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import stamp
from meterline.metering.meters import EMPTY, Meter, State, folds
from meterline.metering.rollup.draft import Draft
from meterline.metering.series import GRAINS, UNBUILT, Grain, Row
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket, Tally

MAX_ROWS = 50_000
MAX_TIME = 3 * SECOND


class _TooLong(Exception):
    pass


class Refolder:
    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._untouched: dict[tuple[Span, str], State] = {}
        """For a span and meter, the pick among the rows that this commit cannot change, read once."""

    def refold(self) -> None:
        draft = self._draft
        due: dict[int, tuple[Tally, list[Meter]]] = {}
        for tally, meter in draft.lost_picks.values():
            due.setdefault(id(tally), (tally, []))[1].append(meter)
        draft.lost_picks = {}
        for tally, meters in sorted(due.values(), key=lambda each: -_depth(each[0])):
            meters = [each for each in meters if draft.head.cursors[each.id] != UNBUILT]
            try:
                picks = self._picks(tally, meters)
            except _TooLong:
                self._leave_to_backfill(meters)
                continue
            for meter in meters:
                pick = reduce(meter.merge, picks[meter.id], EMPTY)
                tally.states[meter.id] = folds.with_pick(tally.states[meter.id], pick)

    def _picks(self, tally: Tally, meters: Sequence[Meter]) -> dict[str, list[State]]:
        draft, picks = self._draft, defaultdict(list)
        grain, fine = (
            (tally.grain.finer, tally.fine) if isinstance(tally, Bucket) else (Grain.MONTH, ALL_TIME)
        )
        for child in draft.buckets(grain, fine) if grain and fine.length and meters else ():
            for meter in meters:
                if stamp(child.span.start) <= draft.head.cursors[meter.id]:
                    picks[meter.id].append(child.states.get(meter.id, EMPTY))
        if isinstance(tally, Bucket) and tally.thin.length:
            unread = [each for each in meters if (tally.thin, each.id) not in self._untouched]
            self._read_untouched(tally, unread)
            touched = filter(None, map(draft.stored, draft.page_of))
            rows = [row for row in touched if tally.thin.holds(row.timestamp)]
            for meter in meters:
                picks[meter.id] += [self._untouched[tally.thin, meter.id], *self._measured(meter, rows)]
        return picks

    def _read_untouched(self, bucket: Bucket, meters: Sequence[Meter]) -> None:
        """Latest first, so that a `latest` meter is done at its first value."""
        draft, clock = self._draft, self._draft.store.clock
        is_limited = draft.is_stored_later
        if is_limited and bucket.events > MAX_ROWS and any(each.operation != "latest" for each in meters):
            raise _TooLong
        found, waiting, until = {each.id: EMPTY for each in meters}, list(meters), clock.now() + MAX_TIME
        expect = 12 if all(each.operation == "latest" for each in meters) else bucket.events
        rows = Snapshot.paged_rows(draft, stamp(bucket.thin.start), stamp(bucket.thin.end), True, expect)
        for number, row in enumerate(rows if waiting else ()):
            if is_limited and (number > MAX_ROWS or clock.now() > until):
                raise _TooLong
            if row.place not in draft.page_of:
                for meter in waiting:
                    found[meter.id] = reduce(meter.merge, self._measured(meter, [row]), found[meter.id])
                waiting = [each for each in waiting if each.operation != "latest" or not found[each.id].ties]
                if not waiting:
                    break
        self._untouched |= {(bucket.thin, name): state for name, state in found.items()}

    def _measured(self, meter: Meter, rows: Iterable[Row]) -> Iterable[State]:
        cursor = self._draft.head.cursors[meter.id]
        return (meter.measure(row.content) for row in rows if row.content and row.place <= cursor)

    def _leave_to_backfill(self, meters: Iterable[Meter]) -> None:
        """Buckets that this commit leaves alone are still right, so reads go on using them."""
        draft = self._draft
        for meter in meters:
            draft.head.cursors[meter.id], draft.needs_backfill = UNBUILT, True
            for tally in (draft.head, *draft.changed_buckets.values()):
                tally.states.pop(meter.id, None)


def _depth(tally: Tally) -> int:
    return GRAINS.index(tally.grain) if isinstance(tally, Bucket) else -1
