"""The past of records whose event type has a licensed aggregator. It is truth, so it is kept in Control.

A row holds a record's present version. Each version before it is a replacement, written once and never
changed. It stands under its customer, ordered by when it stopped mattering, so that a read of a period
meets only what has changed since the period began. A pointer under its record lets a delete find it.

A late version is kept in the same form. It holds from its timestamp, and cuts short whatever held then.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from meterline.base.storage import Item, Key, Put, Query, Store, Table, partition
from meterline.base.values.calendar import calendar_period
from meterline.base.values.ids import new_version
from meterline.base.values.instants import EARLIEST, LATEST, stamp
from meterline.metering.events import Content, Identity
from meterline.metering.series import Series


@dataclass(frozen=True, slots=True)
class Replacement:
    record_id: str
    order: tuple[int, int]
    """The first revision without the old version, and its place among those that one batch sent."""
    revision: int
    """That of the write which made it known. It is later than the first only if the audit skipped some."""
    old: Content
    next_customer: str
    next_timestamp: int
    arrival: int
    old_written: int = 0
    """When the old version was written, if that is known."""
    cuts: tuple[str, ...] | None = None
    """Only in a late version, one that was stale when it came: the customers of the version before it."""

    @property
    def keeps_timestamp(self) -> bool:
        return self.next_timestamp == self.old.timestamp

    @property
    def at(self) -> int:
        """When the next version takes over."""
        return max(self.next_timestamp, self.arrival) if self.keeps_timestamp else self.next_timestamp

    @property
    def customers(self) -> list[str]:
        """Whose level it bears on. A version that holds from its timestamp needs no note of its coming."""
        others = [self.next_customer] if self.keeps_timestamp else self.cuts or ()
        return list(dict.fromkeys([self.old.customer, *others]))

    def writes(self, identity: Identity) -> list[Put]:
        """The pointer, and then the copies that it points at."""
        name = f"{self.order[0]:012d}.{self.order[1]:05d}.{self.revision:012d}"
        sort_key = f"{stamp(max(self.next_timestamp, self.arrival))} {name} {self.record_id}"
        facts = {
            "customer": self.old.customer,
            "ts": self.old.timestamp,
            "next_customer": self.next_customer,
            "next_ts": self.next_timestamp,
            "arrival": self.arrival,
            "old_written": self.old_written,
            **({} if self.cuts is None else {"cuts": json.dumps(self.cuts)}),
        }
        writes = [Put(record_key(identity, name), facts)]
        for customer in self.customers:
            series = Series(identity.workspace, identity.event_type, customer)
            record = self.old.text if customer == self.old.customer else ""
            writes.append(Put(Key(Table.CONTROL, _of_series(series), sort_key), {**facts, "record": record}))
        return writes


def _replacement(record_id: str, name: str, item: Item) -> Replacement:
    first, position, revision = map(int, name.split("."))
    old = Content(item["customer"], item["ts"], item.get("record", ""))
    return Replacement(
        record_id,
        (first, position),
        revision,
        old,
        item["next_customer"],
        item["next_ts"],
        item["arrival"],
        item.get("old_written", 0),
        tuple(json.loads(item["cuts"])) if "cuts" in item else None,
    )


def _from_copy(item: Item) -> Replacement:
    _, name, record_id = item["sk"].split(" ", 2)
    return _replacement(record_id, name, item)


def _of_series(series: Series) -> str:
    return partition("past version", series.workspace, series.event_type, series.customer)


def record_key(identity: Identity, name: str) -> Key:
    pk = partition("past of record", identity.workspace, identity.event_type, identity.record_id)
    return Key(Table.CONTROL, pk, name)


def since(store: Store, series: Series, instant: int) -> Iterator[Replacement]:
    """Those that arrived or take effect after the instant: of each record, its last ones."""
    query = Query(Table.CONTROL, _of_series(series), (stamp(instant + 1), ":"))
    return map(_from_copy, store.items(query))


def listed(store: Store, series: Series, after: str, limit: int) -> list[tuple[str, Replacement]]:
    """With their sort keys. Fewer than `limit` are the last."""
    query = Query(Table.CONTROL, _of_series(series), (after + "\0" if after else "0", ":"))
    return [(item["sk"], _from_copy(item)) for item in islice(store.items(query, expect=limit), limit)]


def of_record(store: Store, identity: Identity) -> Iterator[Replacement]:
    """In order, and without their records."""
    query = Query(Table.CONTROL, record_key(identity, "").pk, ("0", ":"))
    return (_replacement(identity.record_id, item["sk"], item) for item in store.items(query))


def noting_change(series: Series, instant: int) -> Put:
    """Says that the level may differ from the instant on, which tells a closed period to recount."""
    month = max(calendar_period(instant, "months").start, EARLIEST)
    return Put(Key(Table.CONTROL, _of_series(series), f"changed {stamp(month)}"), {"version": new_version()})


def change_notes(store: Store, series: Iterable[Series]) -> list[tuple[int, str]]:
    """The start of each month in which a change took effect, with a version that moves at each."""
    between = (f"changed {stamp(EARLIEST)}", f"changed {stamp(LATEST)}")
    items = (item for each in series for item in store.items(Query(Table.CONTROL, _of_series(each), between)))
    return [(int(item["sk"].partition(" ")[2]) + EARLIEST, item["version"]) for item in items]
