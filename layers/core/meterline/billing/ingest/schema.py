"""A spend as a client asks for it, and its replies."""

from typing import Annotated

from pydantic import AfterValidator, Field

from meterline.base.errors import Refused
from meterline.base.values.fields import Model
from meterline.billing.credits.schema import Remaining
from meterline.billing.limits.schema import LimitReply
from meterline.metering.events import Status

MAX_HOLD_SECONDS = 7 * 24 * 3600


def _no_price(asked: bool) -> bool:
    if asked:
        raise Refused("is not supported for a spend; simulate the event for its price")
    return asked


class SpendQuery(Model):
    with_price_calculation: Annotated[bool, AfterValidator(_no_price)] = False
    hold_for: int | None = Field(None, ge=1, le=MAX_HOLD_SECONDS)
    """Seconds after which the event is deleted, unless its id has been sent again without this."""


class SpendReply(Model):
    status: Status
    balances: list[Remaining]
    limits: list[LimitReply] = []
    """Those that the event counts in, with the event."""


class RefusedSpend(Model):
    message: str
    balances: list[Remaining]
    limits: list[LimitReply] = []
    """Those that the event would count in, without it."""
