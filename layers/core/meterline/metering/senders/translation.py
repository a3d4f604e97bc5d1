"""A foreign event as an ordinary one. Pure."""

from meterline.base.auth import Caller
from meterline.base.errors import Invalid, Refused
from meterline.base.values.ids import fingerprint
from meterline.base.values.nesting import flattened
from meterline.metering.events import Incoming, Record
from meterline.metering.events.schema import SentEvent, accept, properties
from meterline.metering.senders import ForeignEvent

_SHOWN = 50
"""Characters of the sender's id. At four bytes each, the record id is still within its 256."""


def translated(event: ForeignEvent, caller: Caller, now: int) -> Incoming:
    """An error names the field as the sender does."""
    try:
        record = _record(event, caller.max_properties)
    except Refused as error:
        path = ".".join([event.format.data, *(str(step)[:80] for step in error.path)])
        raise Invalid(path, str(error)) from None
    sent = SentEvent.model_construct(
        customer_id=event.customer,
        event_type=event.event_type,
        timestamp=now if event.timestamp is None else event.timestamp,
        record=record,
    )
    try:
        return accept(sent, caller, now)
    except Invalid as error:
        field, dot, rest = error.problems[0].path.partition(".")
        theirs = {"timestamp": event.format.time, "record": event.format.data}.get(field, field)
        raise Invalid(theirs + dot + rest, error.problems[0].message) from None


def _record(event: ForeignEvent, max_properties: int) -> Record:
    data = flattened(event.data, max_properties)
    if "id" in data:
        name = "original_id"
        while name in data:
            name = f"original_{name}"
        data[name] = data.pop("id")
    return properties({"id": _record_id(event), **data})


def _record_id(event: ForeignEvent) -> str:
    """The origin is only in the fingerprint: it may name a customer, and a record id outlives a delete."""
    return f"{event.id[:_SHOWN]}~{fingerprint(event.format.name, event.origin, event.id, length=24)}"
