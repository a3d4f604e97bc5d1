"""Usage by the values of some properties."""

from collections.abc import Iterator, Sequence
from decimal import Decimal

from meterline.base.errors import Invalid
from meterline.base.http.lists import Listing, listing
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.instants import iso
from meterline.metering.aggregators import Aggregator
from meterline.metering.meters import EMPTY, State
from meterline.metering.meters.groups import GroupKey, Groups, Measure
from meterline.metering.usage import schema
from meterline.metering.usage.selection import Selection

LARGEST = 20
MAX_TICKS = 2500
"""With `by`, so that 21 series fit a reply."""

_OTHER: GroupKey = ()


def breakdown(selection: Selection, span: Span, query: schema.BreakdownQuery) -> Listing[schema.GroupTotal]:
    ranked = _ranked(selection, span, query.by)
    page = [
        schema.GroupTotal(
            key=dict(zip(query.by, key, strict=True)),
            total=selection.meter.result(state),
            count=state.matched,
            invalid_count=state.invalid,
        )
        for key, state in ranked[query.skip :][: query.limit or query.take]
    ]
    return listing(page, len(ranked), query)


def _ranked(selection: Selection, span: Span, by: tuple[str, ...]) -> list[tuple[GroupKey, State]]:
    """Largest first. Equal groups go by their keys, with null last."""

    def rank(group: tuple[GroupKey, State]) -> tuple[Decimal, list[tuple[bool, str]]]:
        key, state = group
        return selection.meter.result(state).copy_negate(), [(each is None, each or "") for each in key]

    return sorted(selection.wide(by, span, lambda ticks: next(ticks).results()).items(), key=rank)


def timeseries(
    aggregator: Aggregator, selection: Selection, period: Span, starts: Sequence[int], by: tuple[str, ...]
) -> schema.Timeseries:
    """A first read chooses the groups. Every figure comes from the second, so that they agree."""
    if len(starts) > MAX_TICKS:
        raise Invalid("group_by", f"gives over {MAX_TICKS} ticks, too many with by; group more coarsely")
    licensed = aggregator.type == "licensed"
    edges = ALL_TIME if licensed else [period.start, *starts[1:], period.end]
    largest = [key for key, _ in _ranked(selection, Span(edges[0], edges[-1]), by)[:LARGEST]]

    def read(ticks: Iterator[Groups]) -> list[tuple[dict[GroupKey, State], State]]:
        """The groups and the total of each tick, and last those of all."""
        measure, found = Measure((selection.meter,), by), []
        whole = Groups(measure)
        for tick in ticks:
            shown = tick.merged(lambda key: key if key in largest else _OTHER)
            found.append(_with_total(Groups.from_text(measure, shown.text())))
            whole.take(shown)
        return [*found, _with_total(whole)]

    *ticks, (groups, total) = selection.wide(by, edges, read)
    ticks = ticks * len(starts) if licensed else ticks
    result, times = selection.meter.result, [iso(each) for each in starts]
    series = [
        schema.GroupSeries(
            key=dict(zip(by, key, strict=True)) if key else None,
            other=not key,
            total=result(groups[key]),
            timeseries=[
                schema.Tick(tick=time, count=result(states.get(key, EMPTY)))
                for time, (states, _) in zip(times, ticks, strict=False)
            ],
        )
        for key in (*largest, _OTHER)
        if key in groups
    ]
    plain = schema.Timeseries.of(aggregator, starts, [state for _, state in ticks], total)
    return plain.model_copy(update={"series": series})


def _with_total(groups: Groups) -> tuple[dict[GroupKey, State], State]:
    """Uses them up."""
    return groups.results(), groups.merged(lambda _: ()).result()
