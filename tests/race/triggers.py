"""Lambda's event source mappings and SQS: at least once, and sometimes more."""

import json
import threading
import time
import zlib
from contextlib import suppress

from meterline.base.clock import SECOND
from meterline_cli.local.pumps import _fits
from tests.race.workers import Killed

_REPEATS = 0.1
BACKLOG = 20


def _repeats(cluster, worker):
    """Whether a batch that went well is to come again."""
    name = f"repeated batch of {worker.function}"
    if again := cluster.faulty and (worker.random.random() < _REPEATS or not cluster.done[name]):
        cluster.note(name)
    return again


class Shard:
    """Some of a table's items, for one function. A record waits here until that has succeeded on it."""

    def __init__(self, cluster, trigger, worker):
        self.trigger, self.worker = trigger, worker
        self.waiting = []
        self.delivered = 0
        self.held = False
        self._cluster = cluster

    def step(self):
        if self.held or not self.waiting:
            return False
        # Small batches make the most collisions. Large ones keep a busy machine from falling behind.
        size = self.worker.random.choice([1, 1, 2, 5, 20]) if len(self.waiting) < BACKLOG else 1000
        records = self.waiting[: min(size, self.trigger.batch_size)]
        self.delivered += len(records)
        with suppress(Killed):
            failures = self.worker.invoke({"Records": records})["batchItemFailures"]
            numbers = [each["dynamodb"]["SequenceNumber"] for each in records]
            if failures:
                del self.waiting[: numbers.index(failures[0]["itemIdentifier"])]
            elif not _repeats(self._cluster, self.worker):
                del self.waiting[: len(records)]
        return True


class Stream:
    """DynamoDB Local has one shard. This deals its records out by item, which keeps each item's order."""

    def __init__(self, feed, readers):
        """`readers` has a list of shards for each function."""
        self.fetched = 0
        self._feed, self._readers, self._lock = feed, readers, threading.Lock()

    def fetch(self):
        with self._lock:
            records = self._feed.read(1000)
            self._feed.acknowledge(records)
            for record in records:
                item = zlib.crc32(json.dumps(record["dynamodb"]["Keys"], sort_keys=True).encode())
                for shards in self._readers:
                    shard = shards[item % len(shards)]
                    patterns = shard.trigger.patterns
                    if not patterns or any(_fits(record, each) for each in patterns):
                        shard.waiting.append(record)
            self.fetched += len(records)
            return len(records) == 1000


class Queue:
    def __init__(self, cluster):
        self.unfinished = 0
        self._cluster, self._lock, self._messages = cluster, threading.Lock(), []

    def send(self, body, delay):
        """As SQS does with a long delay, it cuts it short."""
        with self._lock:
            self.unfinished += 1
            self._messages.append((time.monotonic() + min(delay / SECOND, 1), body))

    def step(self, worker):
        with self._lock:
            self._messages.sort()
            bodies = [body for due, body in self._messages[:10] if due <= time.monotonic()]
            del self._messages[: len(bodies)]
        if not bodies:
            return False
        if _repeats(self._cluster, worker):  # at once, so that two workers hold the same tickets
            for body in bodies:
                self.send(body, 0)
        records = [{"messageId": str(n), "body": body} for n, body in enumerate(bodies)]
        try:
            failures = worker.invoke({"Records": records})["batchItemFailures"]
            again = [bodies[int(each["itemIdentifier"])] for each in failures]
        except Killed:
            again = bodies
        for body in again:
            self.send(body, 0)
        with self._lock:
            self.unfinished -= len(bodies)
        return True
