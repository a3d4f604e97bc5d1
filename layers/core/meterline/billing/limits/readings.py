"""Reading the usage that one subscription's limits count, as it is stored or as a spend would leave it.

Counts and sums come from saved sums, so they take no storage call of their own however long the past is.
"""

from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal, localcontext
from functools import cached_property
from typing import NamedTuple

from meterline.base.storage import Put
from meterline.base.values.calendar import Span
from meterline.base.values.instants import LATEST
from meterline.base.values.numbers import EXACT, ZERO
from meterline.billing.credits.counting import CountedSpend
from meterline.billing.credits.customer import Credits
from meterline.metering.aggregators import Aggregator
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter, State
from meterline.metering.series.checked_reads import Moved
from meterline.metering.series.past import Past
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.sums import Sums, sums_key
from meterline.metering.series.totals import Totals
from meterline.metering.series.whole_reads import has_moved


class Wanted(NamedTuple):
    event_type: str
    meter: Meter
    span: Span

    def takes(self, event_type: str, content: Content | None) -> bool:
        if not (content and event_type == self.event_type):
            return False
        return self.span.holds(content.timestamp) and self.meter.matches(content)

    def value_of(self, event_type: str, content: Content | None) -> Decimal:
        takes = content and self.takes(event_type, content)
        return self.meter.result(self.meter.measure(content)) if content and takes else ZERO

    @property
    def adds_up(self) -> bool:
        return self.meter.operation in ("count", "sum")

    def may_rise(self, event_type: str, old: Content | None, new: Content) -> bool:
        """With a new version of an event. Only for a count or a sum do the two versions settle that."""
        if self.adds_up:
            return self.value_of(event_type, new) > self.value_of(event_type, old)
        return self.takes(event_type, new) or self.takes(event_type, old)


class _Summed:
    """What one series' pages hold of some counts and sums."""

    def __init__(
        self, snapshot: Snapshot, wanted: Sequence[Wanted], saved_as: str | None, lasting: bool
    ) -> None:
        meters = dict(sorted({each.meter.id: each.meter for each in wanted}.items()))
        self._numbers = {name: number for number, name in enumerate(meters)}
        self.sums = Sums(
            snapshot, list(meters.values()), sums_key(snapshot.series, saved_as) if saved_as else None
        )
        self._before = self.sums.before({edge for each in wanted for edge in each.span}, lasting)

    def of(self, wanted: Wanted) -> Decimal:
        start, end = (self._before[edge][self._numbers[wanted.meter.id]] for edge in wanted.span)
        return EXACT.subtract(end, start)


class Readings:
    def __init__(
        self, credits: Credits, wanted: Iterable[Wanted], saved_as: str | None, lasting: bool
    ) -> None:
        """Sums are saved if they are `lasting`, as those of the periods in progress are."""
        self._credits, self._saved_as, self._lasting = credits, saved_as, lasting
        self._unread = wanted
        self._summed: dict[Snapshot, _Summed] = {}

    @cached_property
    def _wanted(self) -> list[Wanted]:
        return [each for each in self._unread if each.adds_up]

    def state(self, wanted: Wanted, spend: CountedSpend | None, but: Collection[str] = ()) -> State:
        """Without the usage under the names in `but`."""
        if not wanted.span.length:
            return EMPTY
        if not wanted.adds_up:
            snapshots = self._snapshots(wanted.event_type, spend, but)
            state = Totals(snapshots, [(wanted.meter, wanted.span)]).state(wanted.meter, wanted.span)
            _check_unmoved(snapshots)
            return state
        total = ZERO
        with localcontext(EXACT):
            for snapshot in self._snapshots(wanted.event_type, None, but):
                total += self._paged(snapshot, wanted)
                total += sum(wanted.value_of(wanted.event_type, row.content) for row in snapshot.tail.rows)
            for event_type, old, new in spend.unsaved if spend else ():
                if (content := old or new) and content.customer not in but:
                    total += wanted.value_of(event_type, new) - wanted.value_of(event_type, old)
        events = int(total) if wanted.meter.operation == "count" else 1
        return State(events, events, 0, total)

    def peak(self, aggregator: Aggregator, spend: CountedSpend | None) -> Decimal:
        """The highest level of seats from now on, as a version may be dated ahead."""
        snapshots = self._snapshots(aggregator.entity, spend, ())
        ahead = Span(self._credits.store.clock.now(), LATEST)
        unsaved = spend.replaced if spend and spend.last_spend.event_type == aggregator.entity else ()
        levels = Past(snapshots, unsaved=unsaved).levels([aggregator.meter], ahead)
        _check_unmoved(snapshots)
        return max(aggregator.total(levels.state(step, aggregator.meter)) for step, _ in levels.steps(ahead))

    def renewals(self) -> list[Put]:
        return [one for each in self._summed.values() for one in each.sums.renewal()]

    def _snapshots(self, event_type: str, spend: CountedSpend | None, but: Collection[str]) -> list[Snapshot]:
        drafts = {each.series: each for each in spend.drafts} if spend else {}
        stored = (each for each in self._credits.snapshots([event_type]) if each.series.customer not in but)
        return [drafts.get(each.series, each) for each in stored]

    def _paged(self, snapshot: Snapshot, wanted: Wanted) -> Decimal:
        if not snapshot.head.events:
            return ZERO
        if snapshot not in self._summed:
            own = [each for each in self._wanted if each.event_type == wanted.event_type]
            self._summed[snapshot] = _Summed(snapshot, own, self._saved_as, self._lasting)
        return self._summed[snapshot].of(wanted)


def _check_unmoved(snapshots: Sequence[Snapshot]) -> None:
    if any(each.newer_items for each in snapshots) and has_moved(snapshots):
        raise Moved
