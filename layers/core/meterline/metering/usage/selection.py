"""Whose events a read covers, and the totals that follow from that."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import accumulate
from typing import TypeVar

from meterline.base.storage import Store
from meterline.base.values.calendar import Span
from meterline.metering.customers.accounts import Account, accounts_of
from meterline.metering.meters import EMPTY, Meter, State
from meterline.metering.meters.groups import Groups, Measure
from meterline.metering.series import Series
from meterline.metering.series.everyone import Everyone
from meterline.metering.series.long_reads import despite_moves
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.totals import Fold
from meterline.metering.series.wide import WideFold
from meterline.metering.series.wide_everyone import WideEveryone
from meterline.metering.series.wide_ticks import ticks_of, whole_ticks

T = TypeVar("T")


@dataclass(frozen=True)
class Selection:
    store: Store
    workspace: str
    event_type: str
    meter: Meter
    names: Sequence[str] | None = None
    """The names of one customer. None means all customers."""
    _read: dict[Span, Everyone] = field(default_factory=dict)

    @property
    def series(self) -> list[Series]:
        return [Series(self.workspace, self.event_type, name) for name in self.names or ()]

    def everyone(self, span: Span) -> Everyone:
        return self._read.setdefault(span, Everyone(self.store, self.workspace, self.event_type, span))

    @property
    def kept(self) -> "Selection":
        """The same events, for counting and listing them."""
        return replace(self, meter=self.meter.kept)

    def ticks(self, edges: Sequence[int]) -> tuple[list[State], State]:
        """The state of each, and that of all."""
        if self.meter.is_unique_count:
            return self.wide((), edges, self._with_whole)
        fold = Fold(edges, [[self.meter]] * (len(edges) - 1))
        if self.names is None:
            ticks = fold.by_tick(self.everyone(fold.span).parts(fold))
        else:
            ticks = despite_moves(
                self.store, self.series, fold.span, lambda each: fold.by_tick(fold.of_series(each))
            )
        states = [state for (state,) in ticks]
        return states, reduce(self.meter.merge, states)

    def running(self, edges: Sequence[int]) -> list[State]:
        """The state from the first edge up to each of the others."""
        if not self.meter.is_unique_count:
            return list(accumulate(self.ticks(edges)[0], self.meter.merge))

        def so_far(ticks: Iterator[Groups]) -> list[State]:
            states, whole = [], Groups(Measure((self.meter,)))
            for tick in ticks:
                whole.take(tick)
                states.append(whole.result())
            return states

        return self.wide((), edges, so_far)

    def total(self, span: Span) -> State:
        return self.ticks(span)[1]

    def wide(self, by: tuple[str, ...], edges: Sequence[int], read: Callable[[Iterator[Groups]], T]) -> T:
        """Ticks are made as they are used, so that only one need be in memory. `read` may run again."""
        measure, span = Measure((self.meter,), by), Span(edges[0], edges[-1])
        if self.names is None:
            everyone = WideEveryone(self.store, self.everyone(span), measure, edges)
            return read(everyone.ticks(everyone.names))

        def ticks(snapshots: Sequence[Snapshot]) -> Iterator[Groups]:
            parts = [part for each in snapshots for part in ticks_of(WideFold(each, measure, span), edges)]
            return whole_ticks(heapq.merge(*parts, key=lambda part: part[0]), measure, len(edges) - 1)

        return despite_moves(self.store, self.series, span, lambda snapshots: read(ticks(snapshots)))

    def _with_whole(self, ticks: Iterator[Groups]) -> tuple[list[State], State]:
        states, whole = [], Groups(Measure((self.meter,)))
        for tick in ticks:
            states.append(tick.result())
            whole.take(tick)
        return states, whole.result()

    def by_account(self, span: Span) -> dict[Account, State]:
        """Those that have an event which counts."""
        if self.meter.is_unique_count:
            everyone = WideEveryone(self.store, self.everyone(span), Measure((self.meter,)), span)
            accounts = self._joined(everyone.names)
            states = {account: next(everyone.ticks(names)).result() for account, names in accounts.items()}
            return {account: state for account, state in states.items() if state.matched}
        by_name: dict[str, State] = {}
        for name, _, (state,) in self.everyone(span).parts(Fold(span, [[self.meter]])):
            if state.matched:
                by_name[name] = self.meter.merge(by_name.get(name, EMPTY), state)
        return {
            account: reduce(self.meter.merge, (by_name[name] for name in names))
            for account, names in self._joined(by_name).items()
        }

    def _joined(self, names: Iterable[str]) -> dict[Account, list[str]]:
        joined = defaultdict(list)
        for name, account in accounts_of(self.store, self.workspace, names).items():
            joined[account].append(name)
        return joined
