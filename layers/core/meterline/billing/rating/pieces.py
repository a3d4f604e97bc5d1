"""From the usage of a piece, and of those that share its period, to its bill. Pure."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce
from typing import NamedTuple

from meterline.base.values.calendar import Span
from meterline.base.values.instants import EARLIEST
from meterline.billing.prices.formula import NOTHING, WHOLE
from meterline.billing.prices.sharing import not_below_zero, summed
from meterline.billing.prices.steps import Bill, PartName, Read, Stretch, Usage, bill_of, throughout
from meterline.billing.rating.contracts import Billable, Share
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter, State
from meterline.metering.series.levels import Levels
from meterline.metering.series.past import Past

_ADDING_UP = ("count", "sum", "unique_count")

StateOf = Callable[[Meter, Share], State]
Wanted = dict[frozenset[str], list[tuple[Meter, Span]]]
"""By the names that are left out."""


class _Part(NamedTuple):
    name: PartName
    factor: Fraction
    spans: Sequence[Span]


def _parts(billable: Billable, spans: Sequence[Span], adds_up: bool) -> list[_Part]:
    """The bills that a piece is the sum of. `spans` are those that decide the bill of all its pool."""
    share = billable.weight and billable.weight / sum(each.weight for each in billable.members)
    if not adds_up or (share == 1 and not billable.pool):
        return [_Part("all", share, spans)]
    start, end = (
        [one for each in spans if (one := each.within(Span(EARLIEST, edge))).length]
        for edge in billable.piece.span
    )
    return [_Part("nothing", share, ()), _Part("to_end", WHOLE, end), _Part("to_start", -WHOLE, start)]


def _bill(
    billable: Billable,
    parts: Sequence[_Part],
    stretches_of: Callable[[Sequence[Span]], list[Stretch]],
    events: Sequence[Content] | None = None,
) -> Bill:
    tariff, weight = billable.piece.item.tariff, sum((each.weight for each in billable.members), NOTHING)
    bills = [
        (name, factor, bill_of(Usage(tariff, billable.aggregator, stretches_of(spans), weight, events)))
        for name, factor, spans in parts
    ]
    return summed(bills) if billable.pool or parts[0].factor != 1 else bills[0][2]


def in_their_pools(billables: Sequence[Billable], bills: Sequence[Bill]) -> list[Bill]:
    """Finishes the bills of the pieces that share a period. All of those must be given."""
    pools: dict[tuple[str, Span, bool], list[int]] = defaultdict(list)
    for index, each in sorted(enumerate(billables), key=lambda each: each[1].piece.span):
        if each.pool and not (each.aggregator and each.aggregator.allow_negative_values):
            first = each.pool[0].piece
            pools[first.item.claim, first.span, each.piece.item.in_advance].append(index)
    finished = dict(enumerate(bills))
    for indexes in pools.values():
        finished.update(zip(indexes, not_below_zero([bills[each] for each in indexes]), strict=True))
    return list(finished.values())


def _meters(billable: Billable, events: Sequence[Content] | None = None) -> list[Meter]:
    assert billable.aggregator
    return billable.piece.item.tariff.meters(billable.aggregator, events)


def _counting(billable: Billable) -> list[Meter]:
    """Each rate's meter, and then the aggregator's own, which also has the events that no rate takes."""
    assert billable.aggregator
    rates = billable.piece.item.tariff.rates_for(billable.aggregator, None)
    meters = [*(meter for _, meter, _ in rates), billable.aggregator.meter]
    return meters if billable.is_seats else [each.kept for each in meters]


def _with_unpriced(billable: Billable, bill: Bill, read: Read) -> Bill:
    """Each rate counts its events without a value, and the first also those without a rate."""
    *states, every = map(read, _counting(billable))
    counts = [each.invalid for each in states]
    counts[0] += every.matched - sum(each.matched for each in states)
    rates = (replace(line, unpriced=count) for line, count in zip(bill.rates, counts, strict=True))
    return Bill([*rates, *bill.lines[len(counts) :]])


# Metered usage


def _usage_parts(billable: Billable) -> list[_Part]:
    adds_up = billable.aggregator is not None and billable.aggregator.operation in _ADDING_UP
    return _parts(billable, billable.pool_spans, adds_up)


def wanted_by(billables: Iterable[Billable], events: Sequence[Content] | None = None) -> Wanted:
    """What `bill_usage` reads."""
    wanted: Wanted = defaultdict(list)
    for each in billables:
        reads = [(part.spans, _meters(each, None if each.pool else events)) for part in _usage_parts(each)]
        for spans, meters in (*reads, *([(each.spans, _counting(each))] if events is None else ())):
            for span, but in each.shares(spans):
                wanted[but] += [(meter, span) for meter in meters]
    return wanted


def bill_usage(billable: Billable, state: StateOf, events: Sequence[Content] | None = None) -> Bill:
    """Given events, it may leave out what they cannot move."""

    def reading(spans: Sequence[Span]) -> Read:
        shares = billable.shares(spans)
        return lambda meter: reduce(meter.merge, (state(meter, share) for share in shares), EMPTY)

    moved_by = None if billable.pool else events
    bill = _bill(billable, _usage_parts(billable), lambda spans: throughout(reading(spans)), moved_by)
    counts = billable.aggregator and events is None
    return _with_unpriced(billable, bill, reading(billable.spans)) if counts else bill


# Seats


def bill_seats(past: Past, billables: Sequence[Billable], now: int) -> list[Bill]:
    """All of one event type, from one read for each set of names."""
    spans = defaultdict(list)
    for each in billables:
        for span, but in each.shares(_seat_spans(each, now)):
            spans[but].append(Span(min(span.start, each.as_of), span.end))
    meters = list({one.id: one for each in billables for one in (*_meters(each), *_counting(each))}.values())
    levels = {
        but: past.without(but).levels(meters, Span(min(some).start, max(each.end for each in some)))
        for but, some in spans.items()
    }
    return [_bill_seats(each, levels, now) for each in billables]


def _bill_seats(billable: Billable, levels: Mapping[frozenset[str], Levels], now: int) -> Bill:
    spans = _seat_spans(billable, now)
    adds_up = bool(billable.pool) and billable.piece.item.given.calculation_method == "pro_rata"
    whole, own = (sum(each.length for each in some) for some in (spans, billable.spans))
    parts = _parts(billable, spans, adds_up) if billable.pool else [_Part("all", WHOLE, spans)]
    bill = _bill(billable, parts, partial(_stretches, billable, levels, whole))
    if adds_up and own:  # the average level of its own time
        bill = Bill([replace(each, quantity=each.quantity * whole / own) for each in bill.lines])
    if not (spans and own):
        return bill
    end = billable.spans[-1].end if adds_up else spans[-1].end
    ((_, but),) = billable.shares([Span(end - 1, end)])
    return _with_unpriced(
        billable, bill, partial(levels[but].state, levels[but].step_at(min(end - 1, billable.as_of)))
    )


def _seat_spans(billable: Billable, now: int) -> Sequence[Span]:
    """The time whose levels decide the bill."""
    spans, method = billable.pool_spans, billable.piece.item.given.calculation_method
    if not spans or method in ("pro_rata", "pay_in_full"):
        return spans
    if method == "do_not_charge":
        instant = spans[0].start
    else:
        instant = now if any(each.holds(now) for each in spans) else spans[-1].end - 1
    return [Span(instant, instant + 1)]


def _steps(levels: Levels, span: Span, as_of: int) -> Iterator[tuple[int, int]]:
    if (known := span.within(Span(EARLIEST, as_of))).length:
        yield from levels.steps(known)
    if ahead := span.length - known.length:
        yield levels.step_at(as_of), ahead


def _stretches(
    billable: Billable, levels: Mapping[frozenset[str], Levels], whole: int, spans: Sequence[Span]
) -> list[Stretch]:
    """Each with its share of `whole`, the length of all the time that decides the bill."""
    aggregator, item = billable.aggregator, billable.piece.item
    if not (aggregator and spans):
        return [Stretch(NOTHING if whole else WHOLE, lambda _: EMPTY)]
    steps = [
        (partial(levels[but].state, step), length)
        for span, but in billable.shares(spans)
        for step, length in _steps(levels[but], span, billable.as_of)
    ]
    if item.given.calculation_method == "pay_in_full":
        peaks: dict[str, Read] = {}
        for _, meter, fees in item.tariff.rates_for(aggregator, None):
            totals = {read: aggregator.total(read(meter)) for read, _ in steps}
            peaks |= {each.id: max(totals, key=totals.__getitem__) for each in (meter, fees) if each}
        return throughout(lambda meter: peaks[meter.id](meter))
    # Steps with the same levels are priced once.
    meters = item.tariff.meters(aggregator)
    first: dict[object, Read] = {}
    lengths: Counter[Read] = Counter()
    for read, length in steps:
        lengths[first.setdefault(tuple(meter.result(read(meter)) for meter in meters), read)] += length
    return [Stretch(Fraction(length, whole), read) for read, length in lengths.items()]
