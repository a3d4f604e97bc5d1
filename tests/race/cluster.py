"""The stack as it runs on AWS: many processes at once, whose clocks are two seconds apart."""

import json
import queue
import threading
import time
import traceback
from collections import Counter
from contextlib import suppress
from functools import partial

import httpx

from meterline.base.auth import Scope
from meterline.base.clock import SECOND
from meterline.base.values.instants import parse
from meterline.metering.rollup import upgrade
from meterline_cli import key_admin, workspace_admin
from meterline_cli.local.engines import dynamodb_engine
from meterline_cli.local.gateway import HttpRequest
from meterline_cli.local.template import template
from tests.race.sandbox import API, ShiftedClock
from tests.race.triggers import BACKLOG, Queue, Shard, Stream
from tests.race.workers import PATIENCE, Killed, Worker
from tests.support.client import Client

WORKSPACE = "default"
SKEW = 2 * SECOND
PROCESSES = {API: 5, "rollup": 4, "backfill": 2, "outbox": 2, "webhooks": 2, "closing": 2}


class Stopped(Exception):
    """The run is over, or has failed elsewhere."""


class Cluster:
    def __init__(self, endpoint, prefix, logs, seed):
        self.endpoint, self.logs, self.seed = endpoint, logs, seed
        self.clock = ShiftedClock()
        """No process has a later time."""
        self.set_time("2025-06-15T10:00:00Z")
        self.faulty = False
        self.spared = set()
        """Functions that are not to be killed."""
        self.done = Counter()
        """Operations and faults."""
        self._failures, self._threads, self._workers = [], [], []
        self._lock, self._stopping = threading.Lock(), threading.Event()

        engine = dynamodb_engine(endpoint, self.clock, prefix)
        self.store = engine.store
        upgrade.switch_after(self.store, 0)
        workspace_admin.create(self.store, WORKSPACE)
        self.key = key_admin.new_secret()
        key_admin.register(self.store, WORKSPACE, self.key, (Scope.ADMIN,))

        self.queue = Queue(self)
        self.shards = {
            each.function.name: [Shard(self, each, worker) for worker in self.workers(each.function.name)]
            for each in template().triggers
        }
        self._streams = [
            Stream(
                engine.feed(table, "race"),
                [each for each in self.shards.values() if each[0].trigger.table is table],
            )
            for table in template().streams
        ]
        self._free = queue.Queue()
        for worker in self.workers(API):
            self._free.put(worker)
        self.api = self.client()
        for stream in self._streams:
            self.keep_running(stream.fetch, pause=0.2)
        for shard in self._all_shards():
            self.keep_running(shard.step)
        for worker in self.workers("webhooks"):
            self.keep_running(partial(self.queue.step, worker))

    def set_time(self, text):
        self.clock.shift += parse(text) - self.clock.now()

    def workers(self, function, without=None):
        """New ones. Each has a process from its first invocation on."""
        made = [
            Worker(self, function, len(self._workers) + n, -SKEW * (n % 2), without)
            for n in range(PROCESSES[function])
        ]
        self._workers += made
        return made

    def note(self, what):
        with self._lock:
            self.done[what] += 1

    # Requests

    def client(self, worker=None, pauses_at=None, meanwhile=None):
        """Given a worker, its first try goes to that."""
        first = [partial(worker.invoke, pauses_at=pauses_at, meanwhile=meanwhile)] if worker else []

        def handle(request):
            target = request.url.raw_path.decode()
            sent = HttpRequest(request.method, target, dict(request.headers), request.read())
            if not first or (reply := first.pop()(sent)).status == 503:
                reply = self.answer(sent)
            return httpx.Response(reply.status, headers=reply.headers, content=reply.body)

        headers = {"Authorization": f"Bearer {self.key}"}
        return Client(
            httpx.Client(transport=httpx.MockTransport(handle), base_url="http://test", headers=headers)
        )

    def answer(self, request):
        """As the manual tells callers to: after a 503 or no reply, the same request again."""
        deadline, reply = time.monotonic() + PATIENCE, None
        while time.monotonic() < deadline:
            if (reply := self.answer_once(request)) and reply.status != 503:
                return reply
            self.note("request sent again")
            self.sleep(0.5 if reply else 0)
        raise AssertionError(f"{request.method} {request.target} is never answered: {reply}")

    def answer_once(self, request):
        worker = self._free.get(timeout=PATIENCE)
        try:
            with suppress(Killed):
                return worker.invoke(request)
        finally:
            self._free.put(worker)

    # Threads

    def spawn(self, work):
        def run():
            try:
                work()
            except Exception:
                if not self._stopping.is_set():
                    self._failures.append(traceback.format_exc(-5) + self.state())
                    self._stopping.set()

        thread = threading.Thread(target=run, daemon=True)
        self._threads.append(thread)
        thread.start()
        return thread

    def keep_running(self, step, pause=0.02):
        def run():
            while True:
                self.sleep(0 if step() else pause)

        self.spawn(run)

    def sleep(self, seconds):
        if self._stopping.wait(seconds):
            raise Stopped("\n".join(self._failures))

    def wait_until(self, holds, what, seconds=PATIENCE):
        deadline = time.monotonic() + seconds
        while not holds():
            assert time.monotonic() < deadline, f"Waited in vain for {what}\n{self.state()}"
            self.sleep(0.05)
        self.sleep(0)

    def fetch(self):
        """Brings every record so far to its shard. Returns how many there have been."""
        for stream in self._streams:
            while stream.fetch():
                pass
        return sum(each.fetched for each in self._streams)

    def drain(self):
        def is_busy():
            return any(each.waiting for each in self._all_shards()) or self.queue.unfinished

        def is_drained():
            if is_busy():
                return False
            fetched = self.fetch()
            return not is_busy() and self.fetch() == fetched

        self.wait_until(is_drained, "the streams and the queue to drain")

    def keeps_up(self):
        return all(each.held or len(each.waiting) < BACKLOG for each in self.shards["rollup"])

    def state(self):
        waiting = {each.worker.name: len(each.waiting) for each in self._all_shards() if each.waiting}
        logged = Counter((each["message"], each.get("error")) for each in self.errors())
        return f"Records waiting: {waiting}\nLogged in {self.logs}: {dict(logged)}\nDone: {dict(self.done)}"

    def _all_shards(self):
        return [shard for shards in self.shards.values() for shard in shards]

    def errors(self):
        """What any process has logged as an error, or has printed past the logger."""
        found = []
        for log in sorted(self.logs.glob("*.log")):
            for line in log.read_text().splitlines():
                entry = json.loads(line) if line.startswith("{") else {"level": "ERROR", "message": line}
                if entry["level"] in ("ERROR", "CRITICAL"):
                    found.append({"process": log.stem, **entry})
        return found

    def stop(self):
        self._stopping.set()
        for worker in self._workers:
            worker.stop()
        for thread in self._threads:
            thread.join(PATIENCE)
        for worker in self._workers:  # any that a thread has started meanwhile
            worker.stop()
        for name in self.store.tables.values():
            self.store.client.delete_table(TableName=name)
