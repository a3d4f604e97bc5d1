"""Lambda's side: a function for each shard, and callers that send a request until it is answered."""

import inspect
import secrets
from collections import deque
from contextlib import nullcontext, suppress
from functools import partial
from random import Random
from types import SimpleNamespace

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Table
from meterline.base.storage.dynamodb import THREADS, DynamoStore
from meterline_cli.local.engines import Engine
from meterline_cli.local.pumps import StreamPump
from meterline_cli.local.template import template
from tests.simulation.branches import Branches
from tests.simulation.faults import Faults
from tests.simulation.scheduler import Process, Scheduler
from tests.simulation.service import Service
from tests.simulation.tables import Shard
from tests.support.inprocess import Crash, Harness

MAX_TRIES = 40
_DEEPEST_SHARD = 3


class SimulatedStore(DynamoStore):
    """The real engine. Only its pool's threads are the scheduler's actors."""

    hook = None

    def each(self, work, inputs):
        if self.threads == 1 or len(inputs) < 2:
            return super().each(work, inputs)
        waiting, results = deque(enumerate(inputs)), {}

        def thread():
            while waiting:
                number, each = waiting.popleft()
                results[number] = work(each)

        self.clock.together([thread] * min(self.threads, len(inputs)))
        return [results[number] for number in range(len(inputs))]


def run_deliveries_as_actors(monkeypatch, scheduler):
    """Real threads would not take turns."""
    pool = SimpleNamespace(map=lambda work, inputs: scheduler.together([partial(work, x) for x in inputs]))
    handler = template().functions["WebhooksFunction"].handler
    monkeypatch.setitem(
        inspect.unwrap(handler).__globals__, "ThreadPoolExecutor", lambda _: nullcontext(pool)
    )


def simulated_engine(service, scheduler, threads=1):
    def feed(table, _):
        service.tables[table].readers.append(shard := Shard())
        return shard

    names = {table: table.value for table in Table}
    return Engine(SimulatedStore(service.client, names, scheduler, threads), feed)


class _Batches:
    """A shard as Lambda reads it: in batches of any size, some of which come again."""

    def __init__(self, shard, dice, faults):
        self._shard, self._dice, self._faults = shard, dice, faults

    def read(self, limit):
        return self._shard.read(self._dice.choice([1, 1, 2, 5, limit]))

    def acknowledge(self, records):
        if not self._faults.strikes("repeated batch"):
            self._shard.acknowledge(records)


class Cloud(Harness):
    def __init__(self, seed, reached):
        self.dice = Random(f"cloud {seed}")
        self.scheduler, self.faults = Scheduler(self.dice), Faults(self.dice, reached)
        self.service = Service(self.scheduler, self.faults)
        self.branches = Branches(self.service, self.scheduler, reached)
        engine = simulated_engine(self.service, self.scheduler, self.dice.choice([1, THREADS]))
        shares, self.faults.shares = self.faults.shares, {}
        super().__init__(engine, store=lambda itself: itself)
        self.faults.shares, self.automatic = shares, False
        self._callers = {}
        self._authorize, self.stack.gateway._authorize = self.stack.gateway._authorize, self._known_caller
        for trigger, pump in zip(template().triggers, self.stack.streams, strict=True):
            self._divide(pump.feed, self.dice.choice([1, 2, 2]) if trigger.table is Table.EVENTS else 0)
            self._start_reading(trigger, pump.feed)

    def _known_caller(self, request):
        """API Gateway keeps the authorizer's answer."""
        if (key := request.headers["authorization"]) not in self._callers:
            self._callers[key] = self._authorize(request)
        return self._callers[key]

    def _divide(self, shard, times):
        if times:
            shard.split()
            for child in shard.children:
                self._divide(child, times - 1)

    def _start_reading(self, trigger, shard):
        self.scheduler.spawn(partial(self._read, trigger, shard), Process(trigger.function.name))

    def _read(self, trigger, shard):
        """An item's order holds as a shard is read to its end before its children."""
        pump = StreamPump(trigger, _Batches(shard, self.dice, self.faults), self.stack.runtime)
        while shard.waiting or not shard.children:
            self.scheduler.pause(until=lambda: bool(shard.read(1)))
            self.scheduler.pause(self.faults.short_delay())
            if not shard.children and shard.depth < _DEEPEST_SHARD and self.faults.strikes("shard split"):
                shard.split()
            try:
                with self.scheduler.as_process(pump.name, skew=self.faults.skew(), mortal=True):
                    pump.step()
            except (Crash, Unavailable):
                self.scheduler.pause(SECOND)
        for child in shard.children:
            self._start_reading(trigger, child)

    def unread(self):
        """The stream records of events that the rollup has yet to acknowledge."""
        return self.pumps["rollup"].feed.unread()

    def drain(self, only=None):
        """Wait for the streams. Webhooks are delivered only when all are waited for."""
        feeds = [pump.feed for pump in self.stack.streams if only in (None, pump.name)]
        self.scheduler.pause(until=lambda: self.service.is_idle and all(each.is_empty() for each in feeds))
        while only is None and self.pumps["webhooks"].step():
            pass

    def expire(self):
        if self.faults.strikes("expiry"):
            for table in self.service.tables.values():
                table.expire()

    def at_once(self, *works):
        """Each is a caller of its own, whose requests meet kills and other clocks."""

        def caller(work):
            with self.scheduler.as_process("caller", mortal=True):
                return work()

        return self.scheduler.together([partial(caller, work) for work in works])

    def run_schedules(self):
        with suppress(Crash), self.scheduler.as_process("closing", skew=self._skew()):
            self.stack.run_schedules()

    def _skew(self):
        return self.faults.skew() if self.scheduler.process.mortal else 0

    def _handle(self, request):
        """Afterwards the caller's process is `unsure` if the request may have taken effect twice."""
        caller = self.scheduler.process
        caller.unsure = False
        if caller.mortal:
            request.headers["Idempotency-Key"] = secrets.token_hex(8)
        for attempt in range(MAX_TRIES):
            name = f"{request.method} {request.url.path}"
            with suppress(Crash), self.scheduler.as_process(name, skew=self._skew()) as process:
                response = super()._handle(request)
                if response.status_code != 503 and "still in flight" not in response.text:
                    caller.unsure |= process.unsure
                    return response
            caller.unsure = True
            self.scheduler.sleep(attempt * SECOND)
        raise AssertionError(f"stall: {name} is not answered: {response.text}")
