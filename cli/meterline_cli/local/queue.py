"""SQS and its event source mapping. The queue is kept in the store, so it outlives the process."""

import threading
from collections.abc import Sequence

from meterline.base.clock import SECOND
from meterline.base.runtime import Runtime
from meterline.base.storage import Delete, Item, Key, Put, Query, Store, Table, partition
from meterline.base.telemetry import log_failure
from meterline.base.values.ids import new_id
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template

_PARTITION = partition("local queue")
_AFTER_FAILURE = 30 * SECOND
_WORKERS = 50
"""Not the template's `WebhookConcurrency`: here there is no account whose concurrency has to be shared."""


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
        self._free = threading.Semaphore(_WORKERS)
        self._queue = queue
        self._runtime = runtime
        self._in_flight: set[str] = set()
        self._hidden_until: dict[str, int] = {}
        """SQS's visibility timeout. It is kept in memory, as the store may be what has failed."""

    def step(self) -> bool:
        """Start one batch. Returns whether there was anything to do."""
        # In this order: a batch that fails is hidden before it stops being in flight.
        busy = set(self._in_flight)
        busy |= self._hidden()
        batch = [item for item in self._queue.due(len(busy) + self._batch_size) if item["sk"] not in busy]
        if not (batch := batch[: self._batch_size]):
            return False
        self._free.acquire()
        self._in_flight.update(item["sk"] for item in batch)
        if self.in_background:
            threading.Thread(target=self._run_logged, args=[batch], daemon=True).start()
        else:
            self._run(batch)
        return True

    def _hidden(self) -> set[str]:
        now = self._runtime.store.clock.now()
        for name, until in self._hidden_until.copy().items():
            if until <= now:
                del self._hidden_until[name]
        return set(self._hidden_until)

    def _run_logged(self, batch: Sequence[Item]) -> None:
        """A thread's own report of an error would quote its text."""
        try:
            self._run(batch)
        except Exception as error:
            log_failure(f"The {self.name} step failed and will be tried again", error)

    def _run(self, batch: Sequence[Item]) -> None:
        names = [item["sk"] for item in batch]
        try:
            self._deliver(batch)
        except Exception:
            self._hidden_until.update(dict.fromkeys(names, self._runtime.store.clock.now() + _AFTER_FAILURE))
            raise
        finally:
            self._in_flight.difference_update(names)
            self._free.release()

    def _deliver(self, batch: Sequence[Item]) -> None:
        records = [
            {"messageId": item["sk"], "body": item["body"], "eventSource": "aws:sqs"} for item in batch
        ]
        reply = invoke(self._function, {"Records": records}, self._runtime)
        failed = {each["itemIdentifier"] for each in reply["batchItemFailures"]}
        for item in batch:
            if item["sk"] in failed:
                self._queue.send(item["body"], _AFTER_FAILURE)
            self._queue.remove(item)
