"""Leaving costly meters to the backfill, when a batch has no steps left to measure its rows with.

A meter's cursor goes back to before the new rows, and the tallies around it go back with it. So its buckets
still equal the fold of the rows up to the cursor, and a read folds the rest from the rows.
"""

from collections import Counter
from collections.abc import Sequence
from functools import reduce

from meterline.base.values.calendar import Span
from meterline.base.values.instants import EARLIEST, stamp
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.draft import Draft
from meterline.metering.rollup.refine import CROWDED
from meterline.metering.series import Grain, Row
from meterline.metering.series.tallies import Bucket, Tally

_FILTER_TEXT_IN_STEP = 20


def keep_within(budget: Budget, draft: Draft, rows: Sequence[Row]) -> None:
    """For a draft that has just been opened, and is about to take these rows."""
    first = min((row.place for row in rows), default=None)
    due = (each for id, each in draft.meters.items() if first and first <= draft.head.cursors[id])
    meters = [each for each in due if _is_costly(each)]
    if meters and not budget.take_steps(_steps(meters, rows, _measurings(draft, rows))):
        _rewind(draft, meters, min(row.timestamp for row in rows))


def _is_costly(meter: Meter) -> bool:
    return bool(meter.expression or meter.filters) or meter.operation == "value_count"


def _steps(meters: Sequence[Meter], rows: Sequence[Row], measurings: int) -> int:
    filters = {where.text for each in meters for where in each.filters}
    for_row = sum(len(each.expression or "") for each in meters)
    for_row += sum(map(len, filters)) // _FILTER_TEXT_IN_STEP
    for_element = len(filters) + sum(each.operation == "value_count" for each in meters)
    elements = sum(_elements(row.content) for row in rows if row.content) // len(rows)
    return measurings * (for_row + for_element * elements)


def _elements(content: Content) -> int:
    values = content.record.values() if "[" in content.text else ()
    return sum(len(each) for each in values if isinstance(each, list))


def _measurings(draft: Draft, rows: Sequence[Row]) -> int:
    """Each row, the one that it replaces, and all those of a bucket that is to be given finer ones."""
    measurings = sum(bool(row.content) + (row.revision > 1) for row in rows)
    finest = [draft.buckets_above(row.timestamp)[-1] for row in rows]
    added = Counter(map(id, finest))
    for bucket in {id(each): each for each in finest if each.grain in CROWDED}.values():
        events = bucket.events + added[id(bucket)]
        measurings += events if events > CROWDED[bucket.grain] or bucket.fine.length else 0
    return measurings


def _rewind(draft: Draft, meters: Sequence[Meter], instant: int) -> None:
    """To where the finest bucket's rows begin, as no state is kept of a part of them."""
    buckets = draft.buckets_above(instant)
    start = buckets[-1].thin.start
    cursor = f"{stamp(start - 1)}$"  # after every place of that instant, as those go on with a #
    tallies = draft.tallies(instant)
    for tally, below in reversed(list(zip(tallies, [*buckets, None], strict=True))):
        if tally.last < start:
            continue
        parts = [*_before(draft, tally, below.span.start if below else start), *([below] if below else [])]
        for meter in meters:
            tally.states[meter.id] = reduce(
                meter.merge, (each.states.get(meter.id, EMPTY) for each in parts), EMPTY
            )
            if not tally.states[meter.id].seen:
                del tally.states[meter.id]
    draft.head.cursors.update(dict.fromkeys((each.id for each in meters), cursor))
    draft.needs_backfill = True


def _before(draft: Draft, tally: Tally, end: int) -> list[Bucket]:
    """Its finer buckets up to an instant."""
    grain, start = (
        (tally.grain.finer, tally.span.start) if isinstance(tally, Bucket) else (Grain.MONTH, EARLIEST)
    )
    return list(draft.buckets(grain, Span(start, end))) if grain and max(start, tally.first) < end else []
