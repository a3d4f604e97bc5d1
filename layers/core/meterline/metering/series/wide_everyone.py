"""Wide states over all customers.

Each series is folded by itself. Where there are many, each one's result is saved as well, and these are
fetched a hundred at a time. So a read visits only the series that have changed since the last.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import starmap

from meterline.base.storage import Item, Store, chunks
from meterline.base.values.calendar import Span
from meterline.base.values.ids import fingerprint
from meterline.metering.meters.groups import Groups, Measure, TooWide
from meterline.metering.series import Row, Series
from meterline.metering.series.everyone import Everyone
from meterline.metering.series.kept_folds import Slot
from meterline.metering.series.long_reads import despite_moves
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tallies import Bucket
from meterline.metering.series.wide import WideFold
from meterline.metering.series.wide_ticks import paged_ticks, ticks_of_rows, whole_ticks

MANY = 50
MAX_TEXT = 600_000_000
"""In bytes: some 15,000,000 values, each counted for every tick and customer that has it."""
_MAX_SAVED = 200_000
"""A larger result is quicker to put together from its buckets' folds than to save at each change."""

Folded = list[tuple[int, str]]
"""Ticks, each with the text of some of its groups. As text, they take a tenth of the memory."""


class WideEveryone:
    def __init__(self, store: Store, everyone: Everyone, measure: Measure, edges: Sequence[int]) -> None:
        self._store, self._everyone, self._measure, self._edges = store, everyone, measure, edges
        self._span, self._name = Span(edges[0], edges[-1]), fingerprint(*map(str, edges))
        self._months: dict[Series, list[Bucket]] = defaultdict(list)
        for month in everyone.months:
            self._months[month.series].append(month)
        self._saves = len(self._months) > MANY
        self._text = 0
        self._by_name: dict[str, Folded] = {}
        for some in chunks(list(self._months), 500):
            self._by_name |= zip((each.customer for each in some), self._of_some(some), strict=True)

    @property
    def names(self) -> list[str]:
        return [name for name, folded in self._by_name.items() if folded]

    def ticks(self, names: Iterable[str]) -> Iterator[Groups]:
        def opened(tick: int, text: str) -> tuple[int, Groups]:
            self._store.check_deadline()
            return tick, Groups.from_text(self._measure, text)

        parts = sorted((part for name in names for part in self._by_name[name]), key=lambda part: part[0])
        return whole_ticks(starmap(opened, parts), self._measure, len(self._edges) - 1)

    def _slot(self, series: Series) -> Slot:
        return Slot(series, self._measure.id, self._name)

    def _of_some(self, series: Sequence[Series]) -> list[Folded]:
        saved = self._store.get_many(self._slot(each).key() for each in series) if self._saves else {}
        return self._store.each(lambda each: self._of(each, saved.get(self._slot(each).key())), series)

    def _of(self, series: Series, saved: Item | None) -> Folded:
        months, tail = self._months[series], self._everyone.tails.get(series)
        is_current = series not in self._everyone.fresh and all(
            each.commit <= tail.commit for each in months if tail
        )
        found = self._slot(series).opened(self._store, months, saved) if is_current else None
        if found and found[0] == len(months):
            paged = json.loads(self._counted(found[1]))
            return [*paged, *self._of_tail(tail.rows_in(self._span) if tail else ())]
        return despite_moves(self._store, [series], self._span, lambda snapshots: self._folded(*snapshots))

    def _folded(self, snapshot: Snapshot) -> Folded:
        fold = WideFold(snapshot, self._measure, self._span)
        paged = [(tick, self._counted(groups.text())) for tick, groups in paged_ticks(fold, self._edges)]
        if self._saves and not snapshot.newer_items and sum(len(text) for _, text in paged) <= _MAX_SAVED:
            self._slot(snapshot.series).save(self._store, fold.reader.months, json.dumps(paged))
        return [*paged, *self._of_tail(snapshot.unbucketed(self._span))]

    def _counted(self, text: str) -> str:
        self._text += sys.getsizeof(text)  # one wide character makes all of them wide
        if self._text > MAX_TEXT:
            raise TooWide("", "The ticks and customers have too many values between them; shorten the range")
        return text

    def _of_tail(self, rows: Iterable[Row]) -> Folded:
        return [(tick, groups.text()) for tick, groups in ticks_of_rows(rows, self._measure, self._edges)]
