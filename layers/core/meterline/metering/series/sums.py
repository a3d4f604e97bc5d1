"""What a series' pages add up to before each of many instants.

The sums are saved with the commit that they were taken at, and hold as far as later commits have not reached
back. So however many instants there are, a read usually takes only the head and that one item.
"""

import json
import zlib
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import EXPIRES, Key, Put, Store, Table, chunks
from meterline.base.values.ids import fingerprint
from meterline.base.values.numbers import EXACT, ZERO, plain
from meterline.metering.meters import Meter
from meterline.metering.series import Series
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.kept_folds import KEPT, KIND, PART_BYTES
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Head
from meterline.metering.series.totals import Fold
from meterline.metering.series.touches import unchanged_until

_AT_ONCE = 100
_SAVED_EVERY = SECOND // 2
"""A long read that is cut off keeps what it has done. Each save writes all the sums, so they are few."""


def sums_key(series: Series, owner: str) -> Key:
    return Key(Table.USAGE, KIND + fingerprint(series.pk, owner), "sums")


class Sums:
    """Of counts and sums. Each list has a value for each meter."""

    def __init__(self, snapshot: Snapshot, meters: Sequence[Meter], key: Key | None) -> None:
        """Without a key, nothing saved is used."""
        self._snapshot, self._meters, self._key, head = snapshot, meters, key, snapshot.head
        self._meter_ids = " ".join(each.id for each in meters)
        self._known: dict[int, list[Decimal]] = {}
        self._lasting: set[int] = set()
        self._saved_at = head.commit
        item = snapshot.store.get(key) if key and head.events else None
        if item and item["of"] == self._meter_ids:
            self._saved_at, holds_until = item["at"], unchanged_until(head, item["at"])
            saved = json.loads(zlib.decompress(item["sums"]))
            self._known = {edge: list(map(Decimal, sums)) for edge, *sums in saved if edge <= holds_until}
        self._known[head.first] = [ZERO] * len(meters)
        states = [state for meter in meters if (state := head.whole(meter))]
        if head.events and len(states) == len(meters):
            self._known[head.last + 1] = list(map(Meter.result, meters, states))

    def before(self, instants: Collection[int], lasting: bool) -> dict[int, list[Decimal]]:
        """Those that are `lasting` will be asked for again, and are saved."""
        head = self._snapshot.head
        edges = {
            each: min(max(each, head.first), head.last + 1) if head.events else head.first
            for each in instants
        }
        if lasting:
            self._lasting |= {each for each in instants if head.first < each <= head.last}
        parts = chunks(sorted(set(edges.values()) - self._known.keys()), _AT_ONCE)
        clock = self._snapshot.store.clock
        is_saved, save_at = True, 0
        for some in parts:
            self._add_up(some)
            is_saved = is_saved and self._lasting.isdisjoint(some)
            if not is_saved and (some is parts[-1] or clock.now() >= save_at):
                save_sums(self._snapshot.store, self._saving())
                self._saved_at = head.commit
                is_saved, save_at = True, clock.now() + _SAVED_EVERY
        return {instant: self._known[edge] for instant, edge in edges.items()}

    def renewal(self) -> list[Put]:
        """Worth writing, as the older its commit, the less the head can say for it."""
        return self._saving() if self._saved_at != self._snapshot.head.commit and self._lasting else []

    def _add_up(self, edges: Sequence[int]) -> None:
        snapshot, head = self._snapshot, self._snapshot.head
        start = max(each for each in self._known if each < edges[0])
        pages = Snapshot(snapshot.store, snapshot.series, head, Tail(snapshot.series))
        fold, sums = Fold([start, *edges], [self._meters] * len(edges)), self._known[start]
        ticks = fold.by_tick(fold.of_series([pages]))
        # The sums go with this head's, so a later commit may have added only beyond them.
        if pages.newer_items or not head.commit:
            later = Head.of(snapshot.store.afresh().get(snapshot.series.head_key))
            if later.commit < pages.newest_commit or unchanged_until(later, head.commit) < edges[-1]:
                raise Torn
        for edge, states in zip(edges, ticks, strict=True):
            sums = self._known[edge] = list(map(EXACT.add, sums, map(Meter.result, self._meters, states)))

    def _saving(self) -> list[Put]:
        listed = [
            [edge, *map(plain, self._known[edge])] for edge in sorted(self._lasting & self._known.keys())
        ]
        data = zlib.compress(json.dumps(listed, separators=(",", ":")).encode())
        item = {"of": self._meter_ids, "at": self._snapshot.head.commit, "sums": data, "format": 2}
        expiry = {EXPIRES: (self._snapshot.store.clock.now() + KEPT) // SECOND}
        return [Put(self._key, item | expiry)] if self._key and len(data) <= PART_BYTES else []


def save_sums(store: Store, writes: Iterable[Put]) -> None:
    with suppress(Unavailable):
        for each in writes:
            store.write(each)
