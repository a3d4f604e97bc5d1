"""How a licensed total stood over a range."""

from collections.abc import Sequence
from fractions import Fraction

from meterline.base.clock import HOUR
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.numbers import EXACT, ZERO, as_decimal
from meterline.metering.aggregators import Aggregator
from meterline.metering.meters import State
from meterline.metering.series.levels import Levels
from meterline.metering.series.long_reads import despite_moves
from meterline.metering.series.past import Past
from meterline.metering.usage.schema import Level
from meterline.metering.usage.selection import Selection

MAX_VERSIONS = 250_000
"""Leaves room for 200,000 seats, and for those that come and go."""


def _levels(selection: Selection, span: Span) -> Levels:
    store, series = selection.store, selection.series
    return despite_moves(
        store, series, ALL_TIME, lambda each: Past(each, limit=MAX_VERSIONS).levels([selection.meter], span)
    )


def levels_at_ends(selection: Selection, edges: Sequence[int]) -> list[State]:
    """At the last instant of each tick."""
    lasts = [max(each - 1, edges[0]) for each in edges[1:]]
    levels = _levels(selection, Span(edges[0], lasts[-1] + 1))
    return [levels.state(levels.step_at(each), selection.meter) for each in lasts]


def level(aggregator: Aggregator, selection: Selection, period: Span) -> Level:
    meter, span = selection.meter, Span(period.start, max(period.end, period.start + 1))
    levels = _levels(selection, span)
    steps = [(aggregator.total(levels.state(step, meter)), length) for step, length in levels.steps(span)]
    area = ZERO
    for total, length in steps:
        area = EXACT.add(area, EXACT.multiply(total, length))
    return Level(
        opening=steps[0][0],
        closing=steps[-1][0],
        peak=max(total for total, _ in steps),
        average=as_decimal(Fraction(area) / span.length),
        unit_hours=as_decimal(Fraction(area) / HOUR) if period.length else ZERO,
    )
