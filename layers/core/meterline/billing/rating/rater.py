"""From usage to the bills of some pieces. Charges, event prices, backtests and statements all come here."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import partial, reduce

from meterline.base.storage import Store
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.billing.prices.steps import Bill, Read, Stretch, Usage, bill_of, throughout
from meterline.billing.rating.contracts import Billable, Share
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter, State
from meterline.metering.series import Series
from meterline.metering.series.levels import Levels
from meterline.metering.series.long_reads import despite_moves
from meterline.metering.series.past import Past
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.totals import ReadTotals, Totals


def meters_of(billable: Billable, events: Sequence[Content] | None = None) -> list[Meter]:
    assert billable.aggregator
    return billable.piece.item.plan.meters(billable.aggregator, events)


def wanted_by(
    billables: Iterable[Billable], events: Sequence[Content] | None = None
) -> dict[frozenset[str], list[tuple[Meter, Span]]]:
    """By the names that are left out."""
    wanted: dict[frozenset[str], list[tuple[Meter, Span]]] = defaultdict(list)
    for billable in billables:
        for span, but in billable.shares(billable.spans):
            wanted[but] += [(meter, span) for meter in meters_of(billable, events)]
    return wanted


def bill_usage(
    billable: Billable, state: Callable[[Meter, Share], State], events: Sequence[Content] | None = None
) -> Bill:
    shares = billable.shares(billable.spans)

    def read(meter: Meter) -> State:
        return reduce(meter.merge, (state(meter, share) for share in shares), EMPTY)

    return bill_of(
        Usage(billable.piece.item.plan, billable.aggregator, throughout(read), billable.weight, events)
    )


def bill_seats(past: Past, billables: Sequence[Billable], now: int) -> list[Bill]:
    """All of one event type, from one read for each set of names."""
    spans = defaultdict(list)
    for each in billables:
        for span, but in each.shares(_seat_spans(each, now)):
            spans[but].append(span)
    meters = list({meter.id: meter for each in billables for meter in meters_of(each)}.values())
    levels = {
        but: past.without(but).levels(meters, Span(min(some).start, max(each.end for each in some)))
        for but, some in spans.items()
    }
    return [
        bill_of(Usage(each.piece.item.plan, each.aggregator, _stretches(each, levels, now), each.weight))
        for each in billables
    ]


def _seat_spans(billable: Billable, now: int) -> Sequence[Span]:
    """The time whose levels decide the bill."""
    spans, method = billable.spans, billable.piece.item.given.calculation_method
    if not spans or method in ("pro_rata", "pay_in_full"):
        return spans
    if method == "do_not_charge":
        instant = spans[0].start
    else:
        instant = now if any(each.holds(now) for each in spans) else spans[-1].end - 1
    return [Span(instant, instant + 1)]


def _stretches(billable: Billable, levels: Mapping[frozenset[str], Levels], now: int) -> list[Stretch]:
    aggregator, item, spans = billable.aggregator, billable.piece.item, _seat_spans(billable, now)
    if not (aggregator and spans):
        return throughout(lambda _: EMPTY)
    steps = [
        (partial(levels[but].state, step), length)
        for span, but in billable.shares(spans)
        for step, length in levels[but].steps(span)
    ]
    if item.given.calculation_method == "pay_in_full":
        peaks: dict[str, Read] = {}
        for _, meter, fees in item.plan.rates_for(aggregator, None):
            totals = {read: aggregator.total(read(meter)) for read, _ in steps}
            peaks |= {each.id: max(totals, key=totals.__getitem__) for each in (meter, fees) if each}
        return throughout(lambda meter: peaks[meter.id](meter))
    # Steps with the same levels are priced once.
    meters, whole = item.plan.meters(aggregator), sum(each.length for each in spans)
    first: dict[object, Read] = {}
    lengths: Counter[Read] = Counter()
    for read, length in steps:
        lengths[first.setdefault(tuple(meter.result(read(meter)) for meter in meters), read)] += length
    return [Stretch(Fraction(length, whole), read) for read, length in lengths.items()]


@dataclass
class Rater:
    """Bills from what is counted for one customer."""

    store: Store
    workspace: str
    names: Sequence[str]
    totals: ReadTotals = Totals
    depends_on_others: bool = field(default=False, init=False)
    """Whether a seat has been followed to another customer."""

    def bills(self, billables: Sequence[Billable]) -> list[Bill]:
        together: dict[tuple[str | None, bool], list[int]] = defaultdict(list)
        for index, each in enumerate(billables):
            together[each.aggregator.entity if each.aggregator else None, each.is_seats].append(index)
        bills: dict[int, Bill] = {}
        for (event_type, seats), indexes in together.items():
            found = self._of_one_kind(event_type, seats, [billables[each] for each in indexes])
            bills.update(zip(indexes, found, strict=True))
        return [bills[index] for index in range(len(billables))]

    def series(self, event_type: str) -> list[Series]:
        return [Series(self.workspace, event_type, name) for name in self.names]

    def _of_one_kind(self, event_type: str | None, seats: bool, billables: Sequence[Billable]) -> list[Bill]:
        if event_type is None:
            return [bill_usage(each, lambda *_: EMPTY) for each in billables]
        series = self.series(event_type)
        if seats:
            return despite_moves(self.store, series, ALL_TIME, partial(self._seats, billables))
        by_names = wanted_by(billables)
        edges = [edge for wanted in by_names.values() for _, span in wanted for edge in span]

        def read(snapshots: Sequence[Snapshot]) -> list[Bill]:
            totals = {
                but: self.totals([each for each in snapshots if each.series.customer not in but], wanted)
                for but, wanted in by_names.items()
            }
            return [
                bill_usage(each, lambda meter, share: totals[share.but].state(meter, share.span))
                for each in billables
            ]

        return despite_moves(self.store, series, Span(min(edges, default=0), max(edges, default=0)), read)

    def _seats(self, billables: Sequence[Billable], snapshots: Sequence[Snapshot]) -> list[Bill]:
        past = Past(snapshots, self.totals)
        bills = bill_seats(past, billables, self.store.clock.now())
        self.depends_on_others |= bool(past.followed)
        return bills
