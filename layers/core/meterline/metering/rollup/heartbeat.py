"""Noticing that the Events stream is silent, or has lost records.

Heartbeats are the revisions of one marker, so they reach the rollup in order, and it notes the last that it
has counted. Silence is a heartbeat that has waited too long, or two. It is never the mere age of the last
one, as a stack may have been switched off.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from meterline.base.clock import MINUTE, SECOND
from meterline.base.storage import ConditionFailed, Item, Put, Store, as_read, wire
from meterline.base.storage.streams import Record
from meterline.metering.rollup import lag, repairs, upgrade
from meterline.metering.rollup.changes import SURELY_KEPT
from meterline.metering.rollup.markers import Marker

PATIENCE = MINUTE
"""A heartbeat that still waits when another is sent so much later means silence."""

_NAME = "heartbeat"
SENT = Marker.HEARTBEAT.key(_NAME)
_COUNTED = repairs.own_key(_NAME)
_SWITCHED_OFF = 30 * MINUTE
"""A local stack that has sent no heartbeat for so long was not running."""
_PAUSE = SECOND // 4


@dataclass(frozen=True)
class Pulse:
    """The last heartbeat that was sent, and the last that was counted. Either may be empty."""

    sent: Item
    counted: Item

    @classmethod
    def read(cls, store: Store) -> "Pulse":
        # Apart, as the permission to read Events is only for calls whose keys are all the heartbeat's.
        found = store.get_many([SENT]) | store.get_many([_COUNTED])
        return cls(found.get(SENT, {}), found.get(_COUNTED, {}))

    @property
    def waiting(self) -> int:
        """How many are not counted."""
        return max(int(self.sent.get("revision", 0) - self.counted.get("revision", 0)), 0)

    def silent_seconds(self, now: int) -> int:
        if self.waiting < 2:
            return 0
        since = max(self.sent["since"], self.counted.get("written", 0))
        return int((now - since) // SECOND) if self.sent["written"] - since >= PATIENCE else 0


def silent_seconds(store: Store) -> int:
    return Pulse.read(store).silent_seconds(store.clock.now())


def send(store: Store, deployed: bool = True) -> Pulse:
    """Returns the pulse with a heartbeat that was stored during this call."""
    pulse, now = Pulse.read(store), store.clock.now()
    last = pulse.sent
    revision = int(max(last.get("revision", 0), pulse.counted.get("revision", 0))) + 1
    goes_on = pulse.waiting and (deployed or now - last["written"] < _SWITCHED_OFF)
    times = {"first": last.get("first", now), "since": last["since"] if goes_on else now}
    with suppress(ConditionFailed):  # another has just sent it
        store.write(
            Marker.HEARTBEAT.put(_NAME, revision, now, as_read("revision", last.get("revision")), **times)
        )
    return Pulse({"revision": revision, "written": now, **times}, pulse.counted)


def comes_through(store: Store, pulse: Pulse, patience: int) -> bool:
    """Wait until the rollup has counted this heartbeat, or a later one."""
    give_up = store.clock.now() + patience
    while (store.get(_COUNTED) or {}).get("revision", 0) < pulse.sent["revision"]:
        if store.clock.now() >= give_up:
            return False
        store.clock.sleep(_PAUSE)
    return True


def is_alive(store: Store, patience: int) -> bool:
    """Whether a heartbeat comes through now. One of the last seconds will do, as so little lag is allowed."""
    counted = store.get(_COUNTED)
    if counted and store.clock.now() - counted["written"] <= lag.LATE:
        return True
    return comes_through(store, send(store), patience)


def note_counted(store: Store, record: Record, deployed: bool) -> None:
    """For the rollup, once it has counted all before this heartbeat. A repeat changes nothing."""
    beat = wire.decode(record["dynamodb"]["NewImage"])
    last, now = store.get(_COUNTED) or {}, store.clock.now()
    if beat["revision"] <= last.get("revision", 0):
        return
    stream = record.get("eventSourceARN", "")
    restored = beat.get("restored") == beat["revision"]  # it tells of another stack's stream
    if not restored:
        counted_until: int = last["written"] if last else beat["first"]
        if _skips_one(record["dynamodb"], last) or last.get("stream", stream) != stream:
            repairs.note_loss(store, beat["written"])
        elif deployed and now - counted_until > SURELY_KEPT:
            # Every heartbeat may be here, and yet records from before the first of them have expired.
            repairs.note_loss(store, now - SURELY_KEPT)
    note = {"revision": beat["revision"], "written": now if restored else beat["written"], "stream": stream}
    with suppress(ConditionFailed):
        store.write(Put(_COUNTED, note, repairs.rising("revision", beat["revision"])))


def _skips_one(images: Mapping[str, wire.Wire], last: Item) -> bool:
    before = wire.decode(images.get("OldImage") or {})
    if before.get("revision", 0) <= last.get("revision", 0):
        return False
    # The first few may have gone to a rollup of an older release, which leaves no trace of them.
    return bool(before["written"] > before["first"] + upgrade.GRACE)
