"""A function's process as Lambda sees it from outside: invoked, killed, and started again."""

import multiprocessing
import random
import threading

from tests.race import sandbox

PATIENCE = 360
"""Seconds. Longer than any function may run, so only what is stuck runs out of it."""

LOSS = 0.02
_KILLS = {sandbox.API: 0.02, "rollup": 0.02}
"""The share of invocations that are to die. The other functions are invoked less often."""

_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["pytest", sandbox.__name__])
_STARTING = threading.Lock()


class Killed(Exception):
    pass


class Worker:
    def __init__(self, cluster, function, number, skew=0, without=None):
        self.name = f"{function}-{number}"
        self.function = function
        self.random = random.Random(f"{cluster.seed} {self.name}")
        self._cluster, self._skew, self._without = cluster, skew, without
        self._process = None

    def invoke(self, event, pauses_at=None, meanwhile=None):
        """`meanwhile` is called while the invocation stands still."""
        cluster = self._cluster
        if not self._process:
            self._start()
        self._pipe.send(
            sandbox.Invocation(
                self.function,
                event,
                cluster.clock.shift + self._skew,
                self.random.getrandbits(32),
                LOSS if cluster.faulty else 0,
                self._last_call(),
                pauses_at,
            )
        )
        while True:
            assert self._pipe.poll(PATIENCE), f"{self.name} does not answer"
            match self._pipe.recv():
                case "returned", reply:
                    assert not pauses_at, f"{self.name} made no call like {pauses_at}"
                    return reply
                case "raised", trace:
                    raise AssertionError(f"{self.name} raised:\n{trace}")
                case "queued", (body, delay):
                    cluster.queue.send(body, delay)
                case "lost", operation:
                    cluster.note(f"lost reply to {operation}")
                case "paused", _:
                    meanwhile()
                    pauses_at = None
                    self._pipe.send(None)
                case "dying", _:
                    self.stop()
                    cluster.note(f"kill of {self.function}")
                    raise Killed

    def _last_call(self):
        cluster = self._cluster
        if not cluster.faulty or self.function in cluster.spared:
            return None
        if not cluster.done[f"kill of {self.function}"]:  # so that even a short run has one
            return self.random.randint(1, 3)
        dies = self.random.random() < _KILLS.get(self.function, 0.1)
        return self.random.randint(1, self.random.choice([4, 12, 30])) if dies else None

    def _start(self):
        cluster = self._cluster
        self._pipe, theirs = _PROCESSES.Pipe()
        log = str(cluster.logs / f"{self.name}.log")
        arguments = theirs, cluster.endpoint, cluster.store.tables, log, self._without
        process = _PROCESSES.Process(target=sandbox.serve, args=arguments, daemon=True)
        with _STARTING, theirs:
            process.start()
        self._process = process

    def stop(self):
        process, self._process = self._process, None
        if process:
            process.kill()
