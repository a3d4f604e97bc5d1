"""Field types that the formats share."""

from typing import Annotated

from pydantic import PlainValidator, WithJsonSchema

from meterline.base.values.fields import utf8
from meterline.metering.events.schema import record_id


def _identity_part(value: object) -> str:
    """Of any length, as a record id holds only its start and a fingerprint."""
    return value if isinstance(value, str) and utf8(value) else record_id(value)


IdentityPart = Annotated[
    str, PlainValidator(_identity_part), WithJsonSchema({"type": "string", "minLength": 1})
]
Customer = Annotated[str, PlainValidator(record_id), WithJsonSchema({"type": "string", "minLength": 1})]
