"""Telling a request's format, and checking all of its events before any is stored. Pure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationError

from meterline.base.auth import Caller
from meterline.base.errors import Invalid, Problem
from meterline.base.values.fields import as_invalid
from meterline.metering.events import Incoming
from meterline.metering.events.batch import MAX_EVENTS
from meterline.metering.senders import binary_mode
from meterline.metering.senders.cloud_events import CloudEvent
from meterline.metering.senders.lago import LagoBatch, LagoEvent, OneLagoEvent
from meterline.metering.senders.translation import translated

_MAX_PROBLEMS = 20

ForeignBody = Annotated[
    Any,
    # In binary mode any object will do, so the body can only be checked together with the headers.
    PlainValidator(
        lambda body: body, json_schema_input_type=CloudEvent | list[CloudEvent] | OneLagoEvent | LagoBatch
    ),
]


@dataclass(frozen=True, slots=True)
class _Unchecked:
    model: type[CloudEvent] | type[LagoEvent]
    value: object
    place: str = ""
    in_headers: bool = False

    def located(self, problem: Problem) -> Problem:
        if self.in_headers and problem.path in binary_mode.ATTRIBUTES:
            return Problem(f"ce-{problem.path}", problem.message)
        return Problem(".".join(filter(None, [self.place, problem.path])), problem.message)


def events_in(headers: Mapping[str, str], body: object, caller: Caller, now: int) -> list[Incoming]:
    events: list[Incoming] = []
    problems: list[Problem] = []
    for sent in _unchecked(headers, body):
        try:
            events.append(translated(sent.model.model_validate(sent.value).foreign(), caller, now))
        except ValidationError as error:
            problems += map(sent.located, as_invalid(error, "").problems)
        except Invalid as error:
            problems += map(sent.located, error.problems)
        if len(problems) >= _MAX_PROBLEMS:
            break
    if problems:
        raise Invalid(problems[0].path, problems[0].message, problems[1:])
    return events


def _unchecked(headers: Mapping[str, str], body: object) -> list[_Unchecked]:
    if binary_mode.is_binary(headers):
        return [_Unchecked(CloudEvent, binary_mode.structured(headers, body), in_headers=True)]
    match body:
        case None:
            raise Invalid("body", "is empty; send JSON")
        case list():
            return _listed(CloudEvent, body, "")
        case {"specversion": _}:
            return [_Unchecked(CloudEvent, body)]
        case {"event": _, "events": _}:
            raise Invalid("events", "cannot be given with event; send one of them")
        case {"event": event}:
            return [_Unchecked(LagoEvent, event, "event")]
        case {"events": events}:
            return _listed(LagoEvent, events, "events")
    raise Invalid(
        "body",
        "must be a CloudEvent, with `specversion`, an array of them, or Lago's `event` or `events`; "
        "Meterline's own events go to /v1/events",
    )


def _listed(model: type[CloudEvent] | type[LagoEvent], events: object, place: str) -> list[_Unchecked]:
    if not isinstance(events, list):
        raise Invalid(place, "must be an array")
    if len(events) > MAX_EVENTS:
        raise Invalid(place or "body", f"holds {len(events)} events; send at most {MAX_EVENTS}")
    return [_Unchecked(model, each, f"{place}.{index}".lstrip(".")) for index, each in enumerate(events)]
