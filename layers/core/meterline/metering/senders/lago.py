"""Lago's events."""

from typing import Annotated, Any, Self

from pydantic import PlainValidator, WithJsonSchema, model_validator

from meterline.base.clock import SECOND
from meterline.base.errors import Refused
from meterline.base.values import instants, numbers
from meterline.base.values.fields import Identifier, Model, Number
from meterline.metering.senders import ForeignEvent, Format
from meterline.metering.senders.fields import Customer, IdentityPart

FORMAT = Format("lago", time="timestamp", data="properties")

_AMOUNT = "precise_total_amount_cents"


def _epoch_seconds(value: object) -> int:
    seconds = numbers.numeric(value)
    if seconds is None or seconds < 0:
        raise Refused("must be epoch seconds, such as 1741080600 or 1741080600.25")
    if seconds > instants.LATEST // SECOND:
        raise Refused("is past the year 9999; send epoch seconds, not milliseconds")
    return int(numbers.EXACT.multiply(numbers.checked(seconds), SECOND))


EpochSeconds = Annotated[
    int,
    PlainValidator(_epoch_seconds),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string"}], "description": "Epoch seconds"}),
]


class LagoEvent(Model):
    transaction_id: IdentityPart
    external_subscription_id: Customer
    code: Identifier
    """The event type."""
    timestamp: EpochSeconds | None = None
    properties: dict[str, Any] | None = None
    precise_total_amount_cents: Number | None = None
    """Lago bills this as it stands. Here it becomes a property, for an aggregator to sum."""

    @model_validator(mode="after")
    def _has_one_amount(self) -> Self:
        if self.precise_total_amount_cents is not None and _AMOUNT in (self.properties or {}):
            raise Refused("is also the name of a property; rename that one", _AMOUNT)
        return self

    def foreign(self) -> ForeignEvent:
        amount = {} if self.precise_total_amount_cents is None else {_AMOUNT: self.precise_total_amount_cents}
        customer, data = self.external_subscription_id, {**(self.properties or {}), **amount}
        return ForeignEvent(FORMAT, customer, self.transaction_id, self.code, customer, self.timestamp, data)


class OneLagoEvent(Model):
    event: LagoEvent


class LagoBatch(Model):
    events: list[LagoEvent]
