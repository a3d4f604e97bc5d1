"""Which meters an event type has, in one item, so that the rollup learns them with one read."""

from collections.abc import Iterable

from meterline.base.errors import Invalid
from meterline.base.storage import ABSENT, Check, Documents, Put, Store, put
from meterline.metering.meters import Meter
from meterline.metering.meters.shared_filters import SharesFilters

MAX_METERS = 100
"""Every bucket holds the state of each, so this bounds the size of a bucket."""


MAX_WATCHED = 20
"""So that all that one event can cross fits the transaction that counts it."""


class TooManyMeters(Invalid):
    def __init__(self, event_type: str) -> None:
        cause = f"the event type would be measured in more than {MAX_METERS} different ways"
        fix = "delete an aggregator, a price group, or a subscription that keeps old prices"
        super().__init__("entity", f"{cause}; {fix}")
        self.event_type = event_type


class EventType(SharesFilters):
    meters: dict[str, Meter] = {}
    users: dict[str, tuple[str, ...]] = {}
    """The meters that each aggregator needs."""
    building: dict[str, str] = {}
    """For each meter that is not ready, the job that is building it."""
    watched: dict[str, str] = {}
    """The aggregators that have thresholds, each with a fingerprint of what decides a crossing."""
    drawn_on: tuple[str, ...] = ()
    """The aggregators that draw credits, or that a limit has counted."""
    keeps_past: bool | None = None
    """True for good once it has had a licensed aggregator. None until the rollup has looked."""
    puts_off_prices: bool = False
    """True for good once a price has had to wait. From then on no change may go past a backlog."""
    format: int = 1
    """The storage format that its series are written in."""
    repaired_at: int = 0
    """When the audit last got ahead of versions that may still be in the stream."""

    def is_building(self, user: str) -> bool:
        return any(meter in self.building for meter in self.users.get(user, ()))

    def using(self, user: str, meters: Iterable[Meter] | None, job: str, watch: str | None) -> "EventType":
        """The event type once `user` needs these meters, or, for None, is gone. `job` builds new ones."""
        needed = {meter.id: meter for meter in meters or () if not meter.is_plain}
        users = {name: ids for name, ids in self.users.items() if name != user}
        if meters is not None:
            users[user] = tuple(needed)
        known = {**self.meters, **needed}
        kept = {meter: known[meter] for ids in users.values() for meter in ids}
        building = {
            meter: self.building.get(meter, job)
            for meter in kept
            if meter in self.building or meter not in self.meters
        }
        watched = {name: each for name, each in {**self.watched, user: watch}.items() if each}
        if len(watched) > MAX_WATCHED:
            raise Invalid("thresholds", f"at most {MAX_WATCHED} aggregators of an event type may have them")
        return self.model_copy(
            update={"meters": kept, "users": users, "building": building, "watched": watched}
        )


EVENT_TYPES = Documents("event type", EventType, often_read=True)


def next_watched(store: Store, workspace: str, after: str | None = None) -> str | None:
    """The first event type with thresholds, in the order of their names."""
    items = store.items(EVENT_TYPES.query(workspace, after=after), expect=10)
    return next((item["sk"] for item in items if EVENT_TYPES.parse(item).value.watched), None)


def may_keep_past(store: Store, workspace: str, event_type: str) -> bool:
    known = Registry(store, workspace, event_type).value
    return bool(known.users) if known.keeps_past is None else known.keeps_past


class Registry:
    """One event type's meters, as they were when it was read."""

    def __init__(self, store: Store, workspace: str, event_type: str) -> None:
        self.workspace = workspace
        self.event_type = event_type
        self._stored = EVENT_TYPES.find(store, workspace, event_type)
        self._key = EVENT_TYPES.key(workspace, event_type)
        self.value = self._stored.value if self._stored else EventType()

    def unchanged(self) -> Check:
        return self._stored.unchanged() if self._stored else Check(self._key, ABSENT)

    def save(self, value: EventType) -> Put:
        return self._stored.replace(value) if self._stored else put(self._key, value)
