"""A change to an event, and the row writes that it comes to. Pure."""

from dataclasses import dataclass
from functools import cached_property

from meterline.base.clock import HOUR
from meterline.metering.events import Content, Event
from meterline.metering.series import Row, Series

STREAM_LIFE = 25 * HOUR
"""After this, a record that has not been delivered never will be."""
SURELY_KEPT = 23 * HOUR
"""Until this, the stream has not dropped a record for its age."""


@dataclass(frozen=True, eq=False)
class Change:
    old: Content | None
    event: Event
    overtaken: bool = False
    """The audit has counted a later version, so this one only leaves tombstones."""
    old_revision: int | None = None
    """Where that is not the one before the event's."""
    old_written: int = 0
    """When the old version was written, if that is known."""

    @cached_property
    def rows(self) -> list[tuple[Series, Row]]:
        """A tombstone at the old place and the event at the new one, both with the new revision."""
        identity, old, new = self.event.identity, self.old, self.event.content

        def at(place: Content, content: Content | None) -> tuple[Series, Row]:
            series = Series(identity.workspace, identity.event_type, place.customer)
            return series, Row(place.timestamp, identity.record_id, self.event.revision, content)

        stays = old and new and (old.customer, old.timestamp) == (new.customer, new.timestamp)
        return [
            *([at(old, None)] if old and not stays else []),
            *([at(new, None if self.overtaken else new)] if new else []),
        ]
