"""A series is one workspace, event type and customer name. Its items share one partition of Usage.

Sort keys are `head`, `tail`, a grain's letter and a time for buckets, and `r` and a place for pages.
Each event is in exactly one of two homes: the tail, or a page and all the buckets above it.
"""

import zlib
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Self

from meterline.base.clock import DAY, HOUR, MINUTE
from meterline.base.storage import Item, Key, Table, partition
from meterline.base.storage.items import parts_of
from meterline.base.values.calendar import Span, calendar_period
from meterline.base.values.instants import stamp
from meterline.metering.events import Content

SHARDS = 8
"""Index partitions for each event type. Part of the storage format."""

TOMBSTONE_LIFE = 30 * DAY

UNBUILT = ""
BUILT = "~"
"""A cursor is the place of the last row folded. These two sort before and after every place."""

_LANE = "0"


class Grain(StrEnum):
    MONTH = "M"
    DAY = "d"
    HOUR = "h"
    MINUTE = "m"

    def span_at(self, instant: int) -> Span:
        if self is Grain.MONTH:
            return calendar_period(instant, "months")
        length = _LENGTHS[self]
        start = instant - instant % length
        return Span(start, start + length)

    @property
    def finer(self) -> "Grain | None":
        return _FINER.get(self)

    def between(self, span: Span) -> tuple[str, str]:
        """The sort keys of the buckets that overlap a span."""
        return f"{self}#{stamp(self.span_at(span.start).start)}", f"{self}#{stamp(span.end - 1)}"


_LENGTHS = {Grain.DAY: DAY, Grain.HOUR: HOUR, Grain.MINUTE: MINUTE}
_FINER = {Grain.MONTH: Grain.DAY, Grain.DAY: Grain.HOUR, Grain.HOUR: Grain.MINUTE}
GRAINS = tuple(Grain)
INDEXED_GRAINS = (Grain.MONTH, Grain.DAY, Grain.HOUR)


def index_partition(workspace: str, event_type: str, shard: int) -> str:
    return partition(workspace, event_type, str(shard))


@dataclass(frozen=True)
class Series:
    workspace: str
    event_type: str
    customer: str

    @classmethod
    def of(cls, item: Item) -> Self:
        return cls(*parts_of(item["pk"])[:3])

    @cached_property
    def pk(self) -> str:
        return partition(self.workspace, self.event_type, self.customer, _LANE)

    @cached_property
    def index(self) -> str:
        return index_partition(self.workspace, self.event_type, zlib.crc32(self.customer.encode()) % SHARDS)

    def key(self, sk: str) -> Key:
        return Key(Table.USAGE, self.pk, sk)

    @property
    def head_key(self) -> Key:
        return self.key("head")

    @property
    def tail_key(self) -> Key:
        return self.key("tail")

    def page_key(self, place: str) -> Key:
        return self.key(f"r#{place}")

    def bucket_key(self, grain: Grain, start: int) -> Key:
        return self.key(f"{grain}#{stamp(start)}")


def place_of(timestamp: int, record_id: str) -> str:
    return f"{stamp(timestamp)}#{record_id}"


@dataclass(slots=True)
class Row:
    """A copy of an event at its place. It is never changed."""

    timestamp: int
    record_id: str
    revision: int
    content: Content | None
    """None in a tombstone, which keeps an older revision from coming back to this place."""
    place: str = field(init=False)

    def __post_init__(self) -> None:
        self.place = place_of(self.timestamp, self.record_id)


def is_newer(row: Row, stored: Row | None) -> bool:
    return stored is None or row.revision > stored.revision
