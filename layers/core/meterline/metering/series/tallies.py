"""Heads and buckets: the event count and the state of every meter, for some stretch of a series."""

import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from meterline.base.storage import INDEX, Item, Key
from meterline.base.values.calendar import Span
from meterline.base.values.fields import AFTER_EVERY_IDENTIFIER
from meterline.base.values.instants import EARLIEST, LATEST, stamp
from meterline.metering.meters import Meter, State, folds
from meterline.metering.series import INDEXED_GRAINS, Grain, Row, Series
from meterline.metering.series.layouts import LAYOUTS, Layout

_ID_BOUND = 48
_AFTER_ALL = "\U0010ffff"
_ENCODER = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False)


def states_text(states: Mapping[str, State]) -> str:
    return _ENCODER.encode({meter: folds.as_list(state) for meter, state in states.items()})


def states_from(text: str) -> dict[str, State]:
    return {meter: folds.from_list(listed) for meter, listed in json.loads(text).items()}


def new_bucket_version() -> str:
    """Long enough to be a key, as kept folds are encrypted with it."""
    return secrets.token_hex(16)


@dataclass
class Tally:
    events: int = 0
    first: int = LATEST
    last: int = EARLIEST
    """No event lies outside `first` to `last`. Removing an event does not narrow them."""
    states: dict[str, State] = field(default_factory=dict)
    version: str | None = None
    commit: int = 0
    """The number of the commit that wrote it. Format 1 may have none."""

    def whole(self, meter: Meter) -> State | None:
        """The meter's state, if it covers every event here."""
        if meter.is_plain or not self.events:
            return State(self.events, self.events)
        state = self.states.get(meter.id)
        return state if state and state.seen == self.events else None

    def take_in(self, row: Row) -> None:
        if row.timestamp < self.first:
            self.first = row.timestamp
        if row.timestamp > self.last:
            self.last = row.timestamp

    def attributes(self) -> Item:
        return {
            "events": self.events,
            "first": self.first,
            "last": self.last,
            "meters": states_text(self.states),
        }

    def _read(self, item: Item) -> None:
        self.events, self.first, self.last = item["events"], item["first"], item["last"]
        self.states = states_from(item["meters"])
        self.version, self.commit = item["version"], item.get("commit", 0)


@dataclass(kw_only=True)
class Bucket(Tally):
    series: Series
    grain: Grain
    span: Span
    thin_from: int | None = None
    """From here on it has no finer buckets, only pages. None if it has them throughout."""
    refine_above: int = 0
    """Set when making finer buckets has run out of time. It is tried again above so many events."""
    first_id: str = ""
    last_id: str = _AFTER_ALL
    """In a day, bounds on the record ids at `first` and `last`, for listing events that share a time."""

    @classmethod
    def empty(cls, series: Series, sk: str) -> Self:
        grain = Grain(sk[0])
        return cls(series=series, grain=grain, span=grain.span_at(int(sk[2:]) + EARLIEST))

    @classmethod
    def of(cls, series: Series, item: Item) -> Self:
        bucket = cls.empty(series, item["sk"])
        bucket._read(item)
        bucket.thin_from, bucket.refine_above = item.get("thin"), item.get("refine_above", 0)
        bucket.first_id, bucket.last_id = item.get("first_id", ""), item.get("last_id", _AFTER_ALL)
        return bucket

    @property
    def key(self) -> Key:
        return self.series.bucket_key(self.grain, self.span.start)

    @property
    def fine(self) -> Span:
        """The part that has finer buckets."""
        if self.grain is Grain.MINUTE:
            return Span(self.span.start, self.span.start)
        return self.span if self.thin_from is None else Span(self.span.start, self.thin_from)

    @property
    def thin(self) -> Span:
        return Span(self.fine.end, self.span.end)

    @property
    def places(self) -> tuple[str, str]:
        """No row's place lies outside these."""
        beyond = AFTER_EVERY_IDENTIFIER if self.last_id.endswith(_AFTER_ALL) else ""
        return f"{stamp(self.first)}#{self.first_id}", f"{stamp(self.last)}#{self.last_id}{beyond}"

    def take_in(self, row: Row) -> None:
        if self.grain is Grain.DAY:
            short = row.record_id[:_ID_BOUND]
            if (row.timestamp, short) < (self.first, self.first_id):
                self.first_id = short
            if (row.timestamp, row.record_id) > (self.last, self.last_id):
                self.last_id = short if short == row.record_id else short + _AFTER_ALL
        Tally.take_in(self, row)

    def attributes(self) -> Item:
        attributes = super().attributes()
        if self.grain in INDEXED_GRAINS:
            attributes[INDEX] = self.series.index
        if self.thin_from is not None:
            attributes["thin"] = self.thin_from
            if self.refine_above:
                attributes["refine_above"] = self.refine_above
        if self.grain is Grain.DAY:
            attributes |= {"first_id": self.first_id, "last_id": self.last_id}
        return attributes


@dataclass
class Head(Tally):
    """The tally of all the series' pages. Its version guards every commit."""

    cursors: dict[str, str] = field(default_factory=dict)
    moved: str = ""
    """Changes with each commit that a read cannot see half of, such as one that moves an event."""
    format: int = 1
    manifest: str = "[[],[]]"
    """As JSON, what else its commit wrote: the sort keys in this series, and the names of other series."""
    touches: str = ""
    """See `touches`. Empty unless its commit has kept it up."""

    @classmethod
    def of(cls, item: Item | None) -> Self:
        head = cls()
        if item:
            head._read(item)
            head.cursors, head.moved, head.format = json.loads(item["cursors"]), item["moved"], item["format"]
            head.manifest = item.get("manifest", head.manifest)
            head.touches = item.get("touches", "")
        return head

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.format]

    def attributes(self) -> Item:
        own = {"cursors": _ENCODER.encode(self.cursors), "moved": self.moved, "manifest": self.manifest}
        return {**super().attributes(), **own}
