"""Several versions of one event in one batch. They act as if they were sent oldest first. Pure."""

from collections.abc import Iterable, Sequence
from itertools import groupby

from meterline.base.storage import Item
from meterline.metering.events import Incoming, Status, between_attributes
from meterline.metering.events.holds import HELD
from meterline.metering.events.schema import MAX_EVENT_BYTES


def rounds(events: Sequence[Incoming], keeps_past: bool) -> list[list[Incoming]]:
    """The versions that matter, cut so that each round is one write no larger than the largest event."""
    accepted = sorted(events, key=lambda each: each.content.timestamp)
    if not keeps_past:
        return [accepted[-1:]]
    found: list[list[Incoming]] = []
    room = 0
    for event in _holding(accepted):
        size = len((event.content.text + event.content.customer).encode()) + 24
        if size > room:
            found.append([])
            room = MAX_EVENT_BYTES
        found[-1].append(event)
        room -= size
    return found


def _holding(events: Iterable[Incoming]) -> Iterable[Incoming]:
    """Of versions with one timestamp, the first holds until they arrive and the last from then on."""
    for _, same_time in groupby(events, key=lambda each: each.content.timestamp):
        first, *rest = same_time
        yield first
        yield from (last for last in rest[-1:] if last.digest != first.digest)


def after(versions: Sequence[Incoming], item: Item | None) -> Item | None:
    """What one round leaves, or None if that is what is stored."""
    *earlier, last = versions
    if last.status_over(item) in (Status.STALE, Status.UNCHANGED):
        return None
    kept = {name: value for name, value in (item or {}).items() if name not in ("between", "late", HELD)}
    between = [each.content for each in earlier if each.status_over(item) is not Status.STALE]
    return {**kept, **last.attributes, **between_attributes(between, kept.get("revision", 0) + 1)}
