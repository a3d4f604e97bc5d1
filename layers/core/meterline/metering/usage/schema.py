"""Queries and replies of the usage routes."""

import json
from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema

from meterline.base.errors import Invalid, Refused
from meterline.base.http.filters import Kind
from meterline.base.http.lists import Paging
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Instant, MadeId, Model, Timestamp, Total, identifier, is_unset
from meterline.base.values.instants import EARLIEST, iso
from meterline.base.values.zones import ZoneName
from meterline.metering.aggregators import Aggregator
from meterline.metering.meters import State
from meterline.metering.meters.groups import MAX_GROUPS
from meterline.metering.usage.ticks import GroupBy


class Dates(Model):
    start_date: Instant | None = None
    end_date: Instant | None = None
    aggregator_filter_id: MadeId | None = None

    def period(self, aggregator: Aggregator, now: int) -> Span:
        """A missing date is filled in from the aggregator's calendar period."""
        start, end = self.start_date, self.end_date
        if end is None:
            end = aggregator.period_at(now if start is None else max(start, now)).end
        if start is None:
            start = aggregator.period_at(now if self.end_date is None else max(end - 1, EARLIEST)).start
        if start > end:
            raise Invalid("end_date", "is before start_date; swap them")
        return Span(start, end)


MAX_BY = 3


def property_names(text: str) -> tuple[str, ...]:
    """With commas between them, or, for names that hold one, as a JSON array."""
    try:
        names = json.loads(text) if text.startswith('["') else text.split(",")
    except ValueError:
        raise Refused("is not a JSON array of names") from None
    if len(names) > MAX_BY:
        raise Refused(f"names {len(names)} properties; give at most {MAX_BY}")
    if len(set(map(identifier, names))) < len(names):
        raise Refused("names a property twice")
    return tuple(names)


Properties = Annotated[
    tuple[str, ...], PlainValidator(property_names), WithJsonSchema({"type": "string", "examples": ["model"]})
]


class TimeseriesQuery(Dates):
    by: Properties | None = None
    group_by: GroupBy = "month"
    timezone: ZoneName = "UTC"


class CustomerTimeseriesQuery(TimeseriesQuery):
    running: bool = False
    """Each tick gives the total from `start_date` to its end; for a licensed aggregator, the level there."""


def _not_running(asked: bool) -> bool:
    if asked:
        raise Refused("is given only for one customer; ask at /v1/customers/{id}/usage")
    return asked


class AllTimeseriesQuery(TimeseriesQuery):
    running: Annotated[bool, AfterValidator(_not_running)] = False
    """Only false: running totals are given for one customer."""


class PagedDates(Dates, Paging):
    pass


class CustomerTotalsQuery(PagedDates):
    filterable = {
        **dict.fromkeys(("customer_id", "name", "external_id"), Kind.NAME),
        **dict.fromkeys(("total", "count"), Kind.NUMBER),
    }
    searched = ("customer_id", "name", "external_id")


class BreakdownQuery(PagedDates):
    by: Properties
    limit: int | None = Field(None, ge=1, le=MAX_GROUPS)
    """In place of `take`, to get every group from one read."""


class GroupTotal(Model):
    key: dict[str, str | None]
    total: Total
    count: int
    invalid_count: int


class UsageSummary(Model):
    aggregator_id: str
    name: str | None
    unit_name: str | None
    total: Total
    count: int


class ThresholdState(Model):
    id: str | None
    name: str | None
    threshold_value: Total
    reached: bool


class Level(Model):
    opening: Total
    closing: Total
    peak: Total
    average: Total
    unit_hours: Total


class CustomerUsage(Model):
    aggregator_id: str
    total: Total
    count: int
    invalid_count: int
    period_start: Timestamp
    period_end: Timestamp
    thresholds: list[ThresholdState]
    level: Level | None = Field(None, exclude_if=is_unset)
    """For a licensed count, unique count or sum."""
    level_refused: str | None = Field(None, exclude_if=is_unset)
    """Why there is no level, where there should be one."""


class Tick(Model):
    tick: Timestamp
    count: Total


class GroupSeries(Model):
    key: dict[str, str | None] | None
    other: bool
    """Marks the one without a key, which stands for all groups beyond the largest."""
    total: Total
    timeseries: list[Tick]


class Timeseries(Model):
    timeseries: list[Tick]
    total: Total
    invalid_count: int
    series: list[GroupSeries] | None = Field(None, exclude_if=is_unset)
    """With `by`."""

    @classmethod
    def of(cls, aggregator: Aggregator, starts: Sequence[int], states: Sequence[State], whole: State) -> Self:
        ticks = [
            Tick(tick=iso(start), count=aggregator.total(state))
            for start, state in zip(starts, states, strict=False)
        ]
        return cls(timeseries=ticks, total=aggregator.total(whole), invalid_count=whole.invalid)


class CustomerTotal(Model):
    customer_id: str
    name: str | None
    external_id: str | None
    registered: bool
    total: Total
    count: int
    invalid_count: int


class ThresholdLine(Model):
    id: str | None
    name: str | None
    value: Total


class AggregatorUsage(Model):
    id: str
    name: str | None
    unit_name: str | None
    thresholds: list[ThresholdLine]
