"""Wide states: those of each group of events, and their distinct values. They fit in no bucket."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from meterline.base.errors import Invalid
from meterline.base.storage.room import make_room
from meterline.base.values import exact_json
from meterline.base.values.fields import Scalar
from meterline.base.values.ids import fingerprint
from meterline.metering.events import Content
from meterline.metering.meters import EMPTY, Meter, State, folds
from meterline.metering.meters.distinct import Distinct, as_text

MAX_VALUES = 2_000_000
"""For one meter. A value counts once for each group that has it."""
_METERS_AT_THE_LIMIT = 3
MAX_GROUPS = 20_000
MAX_KEY_TEXT = 4_000_000

_VALUE_BYTES = 128
_GROUP_BYTES = 512
"""About what each takes in memory."""

GroupKey = tuple[str | None, ...]
_Name = tuple[int, GroupKey]
"""A meter's number, and a group."""


class TooWide(Invalid):
    pass


@dataclass(frozen=True)
class Measure:
    meters: tuple[Meter, ...]
    by: tuple[str, ...] = ()

    @cached_property
    def id(self) -> str:
        return fingerprint(" ".join(each.id for each in self.meters), *self.by, length=16)


def _key_text(value: Scalar | list[Scalar]) -> str | None:
    """An array is one key, so that each event is in one group."""
    if value is None or type(value) is str:
        return value
    return exact_json.canonical(value) if isinstance(value, list) else as_text(value)


class Groups:
    def __init__(self, measure: Measure) -> None:
        self.measure = measure
        self.events = 0
        """How many it has looked at, matching or not."""
        self._states: dict[_Name, State] = {}
        self._values: dict[_Name, dict[str, int]] = {}
        self._held = [0] * len(measure.meters)
        self._key_text = 0

    def add(self, content: Content) -> None:
        self.events += 1
        by = self.measure.by
        key = tuple([_key_text(content.record.get(name)) for name in by]) if by else ()
        for number, meter in enumerate(self.measure.meters):
            if not meter.is_unique_count:
                if (state := meter.measure(content)).matched:
                    self._add_state((number, key), state)
            elif meter.matches(content):
                values = meter.values_of(content)
                self._add_state((number, key), folds.INVALID if values is None else folds.COUNTED)
                if values:
                    self._add_values((number, key), dict.fromkeys(values, 1))

    def take(self, other: "Groups", regroup: Callable[[GroupKey], GroupKey] = tuple) -> None:
        """The other is used up."""
        self.events += other.events
        for (number, key), state in other._states.items():
            self._add_state((number, regroup(key)), state)
        for (number, key), values in other._values.items():
            self._add_values((number, regroup(key)), values)

    def merged(self, regroup: Callable[[GroupKey], GroupKey]) -> "Groups":
        """This one is used up."""
        (coarser := Groups(self.measure)).take(self, regroup)
        return coarser

    def state(self, number: int = 0, key: GroupKey = ()) -> State:
        """Its distinct values hold until this is next changed."""
        state = self._states.get((number, key), EMPTY)
        if values := self._values.get((number, key)):
            return state._replace(value=Decimal(len(values)), distinct=Distinct.of(values))
        return state

    def result(self, key: GroupKey = ()) -> State:
        """Of a measure with one meter. It leaves the values behind, and so cannot be merged."""
        return self.state(0, key)._replace(distinct=None)

    def results(self) -> dict[GroupKey, State]:
        return {key: self.result(key) for _, key in self._states}

    def text(self) -> str:
        listed = [
            [number, key, folds.as_list(state), self._values.get((number, key))]
            for (number, key), state in self._states.items()
        ]
        return json.dumps([self.events, listed], separators=(",", ":"), ensure_ascii=False)

    @classmethod
    def from_text(cls, measure: Measure, text: str) -> "Groups":
        groups = cls(measure)
        groups.events, listed = json.loads(text)
        for number, key, state, values in listed:
            groups._add_state((number, tuple(key)), folds.from_list(state))
            if values:
                groups._add_values((number, tuple(key)), values)
        return groups

    def _add_state(self, name: _Name, state: State) -> None:
        if known := self._states.get(name):
            self._states[name] = self.measure.meters[name[0]].kept.merge(known, state)
            return
        key_text = sum(len(each) for each in name[1] if each)
        make_room(_GROUP_BYTES + key_text)
        self._states[name] = state
        self._key_text += key_text
        if len(self._states) > MAX_GROUPS or self._key_text > MAX_KEY_TEXT:
            cause = f"over {MAX_GROUPS:,} groups, or keys of over {MAX_KEY_TEXT:,} characters in all"
            raise TooWide("by", f"gives {cause}; shorten the range, or choose other properties")

    def _add_values(self, name: _Name, more: dict[str, int]) -> None:
        counts = self._values.get(name) or {}
        before = len(counts)
        if len(more) > len(counts):
            counts, more = more, counts
        for value, count in more.items():
            counts[value] = counts.get(value, 0) + count
        self._values[name] = counts
        if added := len(counts) - before:
            make_room(added * _VALUE_BYTES)
            self._held[name[0]] += added
        if self._held[name[0]] > MAX_VALUES or sum(self._held) > _METERS_AT_THE_LIMIT * MAX_VALUES:
            raise TooWide("", f"The range or period has over {MAX_VALUES:,} distinct values; shorten it")
