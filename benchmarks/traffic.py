"""Four kinds of traffic, played on a clock of their own through ingestion and a stream of four shards."""

import random
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from benchmarks.rig import Rig
from meterline.base.clock import MILLISECOND, MINUTE, SECOND
from meterline.base.storage import chunks
from meterline.base.values.instants import iso

SHARDS = 4
POLL = 250 * MILLISECOND

Sent = dict[str, Any]


@dataclass(frozen=True)
class Traffic:
    name: str
    customers: int
    """The nth has a share of 1/n."""
    gap: int
    """Between two events, on average."""
    batch: int = 1
    late_percent: int = 0
    """Up to five minutes."""
    replaced_percent: int = 0


LIVE = Traffic("live", 1000, SECOND // 50)
TRICKLE = Traffic("trickle", 1000, 10 * SECOND)
BATCHED = Traffic("batched", 1000, SECOND // 50, batch=5000)
HOT = Traffic("hot", 1, SECOND // 5000, batch=5000)
UNTIDY = Traffic("live, 10% late and 2% replaced", 1000, SECOND // 50, late_percent=10, replaced_percent=2)


def events(traffic: Traffic, start: int, count: int) -> Iterator[tuple[int, Sent]]:
    """Each with the time at which it is sent. A record takes about 120 bytes."""
    dice, now = random.Random(7), start
    shares = list(accumulate(10**9 // rank for rank in range(1, traffic.customers + 1)))
    recent: list[Sent] = []
    for _ in range(count):
        now += dice.randint(0, 2 * traffic.gap)
        usage = {"input_tokens": dice.randint(10, 8000), "output_tokens": dice.randint(1, 900)}
        if recent and dice.randrange(100) < traffic.replaced_percent:
            old = dice.choice(recent[-5000:])
            yield now, {**old, "record": {**old["record"], **usage}}
            continue
        (rank,) = dice.choices(range(1, traffic.customers + 1), cum_weights=shares)
        lateness = dice.randrange(5 * MINUTE) if dice.randrange(100) < traffic.late_percent else 0
        record = {
            "id": str(uuid.UUID(int=dice.getrandbits(128), version=4)),
            "model": dice.choice(["small-v2", "large-v2", "embed-v1"]),
            **usage,
            "region": dice.choice(["eu", "us"]),
        }
        timestamp = iso((now - lateness) // MILLISECOND * MILLISECOND)
        recent.append(
            {
                "customer_id": f"customer-{rank}",
                "event_type": "call",
                "timestamp": timestamp,
                "record": record,
            }
        )
        yield now, recent[-1]


def play(rig: Rig, traffic: Traffic, count: int) -> dict[str, Sent]:
    """Returns the latest version of each event."""
    clock, latest = rig.engine.store.clock, {}
    waiting: list[Sent] = []
    next_poll = 0
    for at, sent in events(traffic, clock.now(), count):
        if traffic.batch == 1 and at >= next_poll:
            deliver(rig)
            next_poll = at - at % POLL + POLL
        clock.sleep(max(at - clock.now(), 0))
        latest[sent["record"]["id"]] = sent
        if traffic.batch == 1:
            rig.prepared("POST", "/v1/events", sent)()
            continue
        waiting.append(sent)
        if len(waiting) == traffic.batch:
            rig.prepared("POST", "/v1/events/batch", waiting)()
            waiting = []
            deliver(rig)
    assert not waiting
    deliver(rig)
    return latest


def deliver(rig: Rig) -> None:
    """The shards take turns, each with a batch of up to 1,000 records."""
    shards = defaultdict(list)
    for record in rig.take_records():
        shards[zlib.crc32(record["dynamodb"]["Keys"]["pk"]["S"].encode()) % SHARDS].append(record)
    batches = [chunks(records, 1000) for records in shards.values()]
    for turn in range(max(map(len, batches), default=0)):
        for each in batches:
            rig.roll_up(each[turn] if turn < len(each) else [])
