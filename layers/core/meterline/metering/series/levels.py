"""The level of a licensed meter over time: at each instant, the fold of the versions that hold then."""

import heapq
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from meterline.base.values.calendar import Span
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter, State, folds


class Holding(NamedTuple):
    span: Span
    content: Content


class Levels:
    """Within one window. Changes at one instant act together. Pure."""

    def __init__(
        self, window: Span, base: Sequence[tuple[Meter, State]], holdings: Sequence[Holding]
    ) -> None:
        """`base` is the state of the versions that hold throughout and are not among the holdings."""
        self._changes: dict[int, list[tuple[int, bool]]] = defaultdict(list, {window.start: []})
        for number, (span, _) in enumerate(holdings):
            if (part := span.within(window)).length:
                self._changes[part.start].append((number, True))
                if part.end < window.end:
                    self._changes[part.end].append((number, False))
        self._instants = sorted(self._changes)
        self._states = {meter.id: list(self._sweep(meter, state, holdings)) for meter, state in base}

    def steps(self, span: Span) -> Iterator[tuple[int, int]]:
        """Each stretch of the span in which nothing changes: its number, and how long it lasts."""
        first, last = self.step_at(span.start), bisect_left(self._instants, span.end)
        edges = [span.start, *self._instants[first + 1 : last], span.end]
        return ((first + each, edges[each + 1] - edges[each]) for each in range(len(edges) - 1))

    def step_at(self, instant: int) -> int:
        return bisect_right(self._instants, instant) - 1

    def state(self, step: int, meter: Meter) -> State:
        return self._states[meter.id][step]

    def _sweep(self, meter: Meter, state: State, holdings: Sequence[Holding]) -> Iterator[State]:
        parts: dict[int, State] = {}
        operation: folds.AnyOperation = "unique_count" if meter.is_unique_count else "sum"
        picks = _Picks(meter.operation, parts) if meter.operation in folds.PICKING else None
        for instant in self._instants:
            for number, begins in self._changes[instant]:
                if begins:
                    part = parts[number] = meter.measure(holdings[number].content)
                    state = folds.merge(operation, state, part)
                    if picks and part.ties:
                        picks.add(number)
                else:
                    state = folds.subtract(state, parts.pop(number))
            if picks:
                yield folds.with_pick(state, picks.best())
            else:
                yield state._replace(distinct=None) if state.distinct else state


class _Best(NamedTuple):
    rank: folds.Rank
    number: int

    def __lt__(self, other: tuple[object, ...]) -> bool:
        return isinstance(other, _Best) and self.rank > other.rank


class _Picks:
    """The picked value among versions that come and go. One that has gone leaves when it surfaces."""

    def __init__(self, operation: folds.AnyOperation, holding: dict[int, State]) -> None:
        self._operation = operation
        self._holding = holding
        self._heap: list[_Best] = []

    def add(self, number: int) -> None:
        heapq.heappush(self._heap, _Best(folds.rank(self._operation, self._holding[number]), number))

    def best(self) -> State:
        while self._heap and self._heap[0].number not in self._holding:
            heapq.heappop(self._heap)
        return self._holding[self._heap[0].number] if self._heap else EMPTY
