"""An event as a client sends it, and the checks that it must pass."""

from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from meterline.base.auth import HIGHEST_MAX_PROPERTIES, Caller
from meterline.base.clock import DAY
from meterline.base.errors import Invalid, Refused
from meterline.base.values import exact_json, numbers
from meterline.base.values.fields import Identifier, Instant, Model, identifier, scalar_or_array
from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import iso
from meterline.metering.events import Content, Identity, Incoming, Pricing, Record, Status
from meterline.metering.events.personal import screened

MAX_EVENT_BYTES = 32 * 1024
MAX_AHEAD = 366 * DAY


def record_id(value: object) -> str:
    """485 and "485" are one id."""
    if isinstance(value, str):
        return identifier(value)
    if type(value) is int and abs(value) < 10**numbers.MAX_DIGITS:
        return str(value)
    if value is None or isinstance(value, bool | list | dict):
        raise Refused("must be a string or a number")
    return numbers.plain(numbers.checked(value))


def properties(value: object) -> Record:
    if not isinstance(value, dict):
        raise Refused("must be a JSON object")
    record: Record = {}
    for name, each in value.items():
        try:
            record[identifier(name)] = scalar_or_array(each)
            if name == "id":
                record_id(each)
        except Refused as error:
            raise Refused(str(error), name or '""') from None
    return record


def checked_record(value: object) -> Record:
    record = properties(value)
    if "id" not in record:
        raise Refused("is required", "id")
    return record


_SCALARS = ["string", "number", "boolean", "null"]
_ID_SCHEMA = {"type": ["string", "number"]}
VALUE_SCHEMA: dict[str, Any] = {"type": [*_SCALARS, "array"], "items": {"type": _SCALARS}}
RECORD_SCHEMA: dict[str, Any] = {
    "type": "object",
    "properties": {"id": _ID_SCHEMA},
    "additionalProperties": VALUE_SCHEMA,
    "maxProperties": HIGHEST_MAX_PROPERTIES,
}

RecordId = Annotated[str, PlainValidator(record_id), WithJsonSchema(_ID_SCHEMA)]


class SentEvent(Model):
    customer_id: Identifier
    event_type: Identifier
    timestamp: Instant
    record: Annotated[
        Any, PlainValidator(checked_record), WithJsonSchema({**RECORD_SCHEMA, "required": ["id"]})
    ]


class IngestQuery(Model):
    with_price_calculation: bool = False
    include_tax: bool = False


class IngestReply(Model):
    status: Status


class PromisedPrice(IngestReply):
    calculation_id: str | None
    """None for a stale event, which has no price."""


def digest_of(customer: str, record: Record) -> str:
    return fingerprint(customer, exact_json.canonical({**record, "id": record_id(record["id"])}))


def accept(sent: SentEvent, caller: Caller, now: int, pricing: Pricing = Pricing.NONE) -> Incoming:
    """Apply the checks that concern the event as a whole."""
    if (count := len(sent.record)) > caller.max_properties:
        raise Invalid("record", f"has {count} properties; send at most {caller.max_properties}, counting id")
    if sent.timestamp > now + MAX_AHEAD:
        raise Invalid("timestamp", f"{iso(sent.timestamp)} is more than a year ahead; check clock and unit")
    record = screened(sent.record, caller.personal_data)
    text = exact_json.dumps(record)
    if len((text + sent.customer_id + sent.event_type).encode()) > MAX_EVENT_BYTES:
        raise Invalid("record", "makes the event larger than 32 KiB; send only what is metered")
    key = record_id(sent.record["id"])
    return Incoming(
        Identity(caller.workspace, sent.event_type, key),
        Content(sent.customer_id, sent.timestamp, text),
        digest_of(sent.customer_id, record),
        pricing,
    )
