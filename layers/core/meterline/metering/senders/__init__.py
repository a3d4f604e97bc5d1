"""Events in other products' formats: CloudEvents, as OpenMeter takes them, and Lago's.

Each is translated into an ordinary event, and passes the same checks. Unlike on `/v1/events`, the first
version of an identity wins: these senders may leave out the time, and a retry must not move an event.
"""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Format:
    name: str
    """Part of every record id, so it can never change."""
    time: str
    data: str
    """What the format calls the timestamp and the record, for errors."""


@dataclass(frozen=True, slots=True)
class ForeignEvent:
    format: Format
    origin: str
    """That within which `id` is unique."""
    id: str
    event_type: str
    customer: str
    timestamp: int | None
    data: Mapping[str, object]
