"""The tail: a series' newest rows, which no page holds and no bucket counts yet. Pure.

Adding to it is one conditional write. Every commit rewrites it, and all but the audit's empty it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from meterline.base.storage import Item, Put, as_read
from meterline.base.values.calendar import Span
from meterline.metering.series import Grain, Row, Series, pages

TAIL_BYTES = 1024
MAX_ROWS = 32
MAX_TEXT = 16 * 1024
MAX_BUCKETS = 44
"""Days, hours and minutes. With a page for each row, emptying the tail then fits one transaction."""
_MAX_STATES = 500
"""Buckets times meters, which keeps that transaction small in bytes too."""
_GRAINS = (Grain.DAY, Grain.HOUR, Grain.MINUTE)


@dataclass(frozen=True)
class Tail:
    series: Series
    version: str | None = None
    """None if the series has no tail, as in format 1."""
    commit: int = 0
    """The head's."""
    bound: int = 0
    """An event's first revision that was written after this is in no page."""
    latest: int = 0
    """When the last of its own rows' events was written."""
    months: tuple[int, ...] = ()
    """Those whose rows it takes. Each has a bucket in the index, so reads of all customers find it."""
    meters: int = 0
    """How many the head lists. Emptying the tail may write a state of each to every bucket."""
    data: bytes = field(default=b"", repr=False)

    @classmethod
    def of(cls, series: Series, item: Item | None) -> Self:
        if not item:
            return cls(series)
        months = tuple(map(int, item["months"].split()))
        return cls(
            series,
            item["version"],
            item["commit"],
            item["bound"],
            item["latest"],
            months,
            item["meter_count"],
            item.get("rows", b""),
        )

    @cached_property
    def rows(self) -> list[Row]:
        """In the order of their places. None is a tombstone."""
        return pages.unpacked(self.series.customer, self.data) if self.data else []

    def rows_in(self, span: Span) -> list[Row]:
        return [row for row in self.rows if span.holds(row.timestamp)]

    def is_in_no_page(self, revision: int, written: int) -> bool:
        return revision == 1 and self.version is not None and written > self.bound

    def with_rows(self, added: Sequence[Row], written: int) -> Self | None:
        """None if they do not fit."""
        if len(self.rows) + len(added) > MAX_ROWS or any(
            Grain.MONTH.span_at(row.timestamp).start not in self.months for row in added
        ):
            return None
        rows = sorted([*self.rows, *added], key=lambda row: row.place)
        minutes = {Grain.MINUTE.span_at(row.timestamp).start for row in rows}
        buckets = {grain.span_at(minute) for minute in minutes for grain in _GRAINS}
        most = min(MAX_BUCKETS, _MAX_STATES // max(self.meters, 1))
        if len(buckets) > most or pages.text_size(rows) > MAX_TEXT:
            return None
        data = pages.fitting(rows, pages.room_in(self.series, TAIL_BYTES) - 24)
        return replace(self, data=data, latest=max(self.latest, written)) if data else None

    def saving(self, version: str) -> Put:
        """Under a new version, on condition that it is still stored as it was read."""
        months, rows = " ".join(map(str, self.months)), {"rows": self.data} if self.data else {}
        attributes = {
            "version": version,
            "commit": self.commit,
            "bound": self.bound,
            "latest": self.latest,
            "months": months,
            "meter_count": self.meters,
            "format": 2,
            **rows,
        }
        return Put(self.series.tail_key, attributes, as_read("version", self.version))
