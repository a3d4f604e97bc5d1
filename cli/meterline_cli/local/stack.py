"""The gateway and the pumps, put together on an engine."""

import threading
from collections.abc import Callable

from meterline.base.runtime import Runtime, Send, collect_garbage_less_often
from meterline.base.telemetry import log_failure
from meterline.metering.rollup import upgrade
from meterline_cli.local.engines import Engine
from meterline_cli.local.gateway import Gateway
from meterline_cli.local.invoke import invoke
from meterline_cli.local.pumps import StreamPump
from meterline_cli.local.queue import QueuePump, StoredQueue
from meterline_cli.local.template import template
from meterline_cli.local.throttle import Throttle

_POLL_SECONDS = 0.2
_SCHEDULE_SECONDS = 10
"""More often than on AWS, so that a short delay can be tried out."""
_TIDY_SECONDS = 3600


class LocalStack:
    def __init__(self, engine: Engine, rate_limit: int | None = None, send: Send | None = None) -> None:
        self.engine = engine
        collect_garbage_less_often()
        upgrade.switch_after(engine.store, 0)  # all its functions are of one release
        queue = StoredQueue(engine.store)
        self.runtime = Runtime(engine.store, queue, allow_loopback=True, send=send)
        if rate_limit is None:
            limits = template().default("RateLimit"), template().default("BurstLimit")
        else:
            limits = rate_limit, 2 * rate_limit
        self.gateway = Gateway(self.runtime, Throttle(engine.store, *limits))
        self.streams = [
            StreamPump(trigger, engine.feed(trigger.table, trigger.function.name), self.runtime)
            for trigger in template().triggers
        ]
        self._deliveries = QueuePump(queue, self.runtime)
        self.pumps: list[StreamPump | QueuePump] = [*self.streams, self._deliveries]
        self._alarms: list[threading.Event] = []

    def drain(self) -> None:
        """Run the pumps in this thread until all are idle."""
        while [pump for pump in self.pumps if pump.step()]:
            pass

    def run_schedules(self) -> None:
        for function in template().scheduled:
            invoke(function, {}, self.runtime)

    def start(self) -> None:
        """Run the pumps in the background. They may be cut off at any point, and resume on restart."""
        for function in template().functions.values():
            _ = function.handler  # imported now rather than in the first request
        self._deliveries.in_background = True
        for pump in self.pumps:
            self._alarms.append(alarm := threading.Event())
            self._spawn(pump.name, pump.step, alarm, _POLL_SECONDS)
        self._spawn("schedule", self.run_schedules, threading.Event(), _SCHEDULE_SECONDS)
        self._spawn("tidy", self.engine.tidy, threading.Event(), _TIDY_SECONDS)

    def wake(self) -> None:
        """Something may have been written: let the pumps look now."""
        for alarm in self._alarms:
            alarm.set()

    def _spawn(self, name: str, step: Callable[[], object], alarm: threading.Event, pause: float) -> None:
        def run() -> None:
            while True:
                alarm.clear()
                try:
                    if step():
                        self.wake()
                    else:
                        alarm.wait(pause)
                except Exception as error:  # as on Lambda, the batch is kept and tried again
                    log_failure(f"The {name} step failed and will be tried again", error)
                    threading.Event().wait(1)

        threading.Thread(target=run, name=name, daemon=True).start()
