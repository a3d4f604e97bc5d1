"""The API's checks of an event, made before it is sent."""

from typing import Any

from pydantic import ValidationError

from meterline.base.auth import HIGHEST_MAX_PROPERTIES, Caller
from meterline.base.values.fields import as_invalid
from meterline.metering.events import Incoming
from meterline.metering.events.schema import SentEvent, accept

FileEvent = dict[str, Any]
"""An event as the API takes it."""

_ANYONE = Caller("", frozenset(), max_properties=HIGHEST_MAX_PROPERTIES)
"""A row's width has been checked by then, against the limit that the user gave."""


def checked(event: FileEvent, now: int) -> Incoming:
    try:
        return accept(SentEvent.model_validate(event), _ANYONE, now)
    except ValidationError as error:
        raise as_invalid(error) from None
