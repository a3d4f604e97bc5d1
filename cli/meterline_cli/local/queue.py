"""SQS and its event source mapping. The queue is kept in the store, so it outlives the process."""

import threading
from collections.abc import Sequence

from meterline.clock import SECOND
from meterline.runtime import Runtime
from meterline.storage import Delete, Item, Key, Put, Query, Store, Table, partition
from meterline.values.ids import new_id
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template

_PARTITION = partition("local queue")
_AFTER_FAILURE = 30 * SECOND


class StoredQueue:
    def __init__(self, store: Store) -> None:
        self._store = store

    def send(self, body: str, delay: int) -> None:
        name = new_id("due", self._store.clock.now() + delay)
        self._store.write(Put(Key(Table.CONTROL, _PARTITION, name), {"body": body}))

    def due(self, limit: int) -> list[Item]:
        between = ("due", new_id("due", self._store.clock.now()))
        return self._store.query(Query(Table.CONTROL, _PARTITION, between), limit).items

    def remove(self, item: Item) -> None:
        self._store.write(Delete(Key(Table.CONTROL, _PARTITION, item["sk"])))


class QueuePump:
    def __init__(self, queue: StoredQueue, runtime: Runtime) -> None:
        ((self._function, mapping),) = template().mappings("Arn")
        self.name = self._function.name
        self.in_background = False
        """Whether batches run side by side, as on Lambda, rather than in the caller's thread."""
        self._batch_size = mapping["BatchSize"]
        self._free = threading.Semaphore(mapping["ScalingConfig"]["MaximumConcurrency"])
        self._queue = queue
        self._runtime = runtime
        self._in_flight: set[str] = set()

    def step(self) -> bool:
        """Start one batch. Returns whether there was anything to do."""
        busy = set(self._in_flight)
        batch = [item for item in self._queue.due(len(busy) + self._batch_size) if item["sk"] not in busy]
        if not (batch := batch[: self._batch_size]):
            return False
        self._free.acquire()
        self._in_flight.update(item["sk"] for item in batch)
        if self.in_background:
            threading.Thread(target=self._run, args=[batch], daemon=True).start()
        else:
            self._run(batch)
        return True

    def _run(self, batch: Sequence[Item]) -> None:
        records = [
            {"messageId": item["sk"], "body": item["body"], "eventSource": "aws:sqs"} for item in batch
        ]
        try:
            reply = invoke(self._function, {"Records": records}, self._runtime)
            failed = {each["itemIdentifier"] for each in reply["batchItemFailures"]}
            for item in batch:
                if item["sk"] in failed:
                    self._queue.send(item["body"], _AFTER_FAILURE)
                self._queue.remove(item)
        finally:
            self._in_flight.difference_update(item["sk"] for item in batch)
            self._free.release()
