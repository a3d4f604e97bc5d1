"""What an aggregator would make of some records, before it is saved. Pure."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator, WithJsonSchema

from meterline.base.values import exact_json
from meterline.base.values.fields import Model, Strict, Total
from meterline.metering.aggregators import AggregatorFields, Slice
from meterline.metering.events import Content, Record
from meterline.metering.events.schema import RECORD_SCHEMA, checked_record
from meterline.metering.meters import Meter

MAX_RECORDS = 20


class AggregatorTrial(Strict):
    aggregator: AggregatorFields
    records: list[Annotated[Any, PlainValidator(checked_record), WithJsonSchema(RECORD_SCHEMA)]] = Field(
        max_length=MAX_RECORDS
    )
    """As in events, each with an `id`."""


class Measured(Model):
    matches: bool
    """Whether the record passes the filter."""
    number: Total | None = None
    """What it counts as. Null if it has no usable value, and in a unique count."""
    distinct_values: list[str] | None = None
    """What it brings to a unique count."""


def measured(trial: AggregatorTrial) -> list[Measured]:
    meter = trial.aggregator.meter_of(Slice())
    return [_measured(meter, each) for each in trial.records]


def _measured(meter: Meter, record: Record) -> Measured:
    content = Content("", 0, exact_json.dumps(record))
    state = meter.measure(content)
    if not state.matched or state.invalid:
        return Measured(matches=bool(state.matched))
    if meter.is_unique_count:
        return Measured(matches=True, distinct_values=meter.values_of(content))
    return Measured(matches=True, number=meter.result(state))
