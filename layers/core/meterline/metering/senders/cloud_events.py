"""CloudEvents 1.0 in JSON. Extension attributes bear on no amount, and are left out."""

import base64
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, WithJsonSchema, model_validator

from meterline.base.errors import Refused
from meterline.base.values import exact_json, instants
from meterline.base.values.fields import Identifier, Instant, Model
from meterline.metering.senders import ForeignEvent, Format
from meterline.metering.senders.fields import Customer, IdentityPart

FORMAT = Format("cloudevents", time="time", data="data")


def _decoded(value: object) -> dict[str, Any]:
    if not isinstance(value, str):
        raise Refused("must be a string")
    try:
        data = exact_json.loads(base64.b64decode(value, validate=True).decode())
    except ValueError:
        raise Refused("must be the base64 of a JSON object") from None
    if not isinstance(data, dict):
        raise Refused("must be a JSON object")
    return data


class CloudEvent(Model):
    specversion: Literal["1.0"]
    id: IdentityPart
    source: IdentityPart
    type: Identifier
    subject: Customer
    time: Instant | None = None
    data: dict[str, Any] | None = None
    data_base64: (
        Annotated[dict[str, Any], PlainValidator(_decoded), WithJsonSchema({"type": "string"})] | None
    ) = None

    @model_validator(mode="after")
    def _has_one_payload(self) -> Self:
        if self.data is not None and self.data_base64 is not None:
            raise Refused("cannot be given with data; send one of them", "data_base64")
        return self

    def foreign(self) -> ForeignEvent:
        # Go writes a time that was never set as the first instant of the year 1, which no period holds.
        time = None if self.time == instants.EARLIEST else self.time
        data = self.data or self.data_base64 or {}
        return ForeignEvent(FORMAT, self.source, self.id, self.type, self.subject, time, data)
