"""A stack whose clock moves with the work that is done, so that a function can run out of time."""

import threading
import time
from collections import Counter

from meterline.base.storage import Put, size_of
from meterline_cli.local.engines import sqlite_engine
from tests.support.inprocess import FakeClock, Harness, HookedStore

CALL = 2400
ITEM = 30
"""Microseconds, about what a Lambda function sees of DynamoDB."""


class WorkClock(FakeClock):
    """Also moves with its own thread's CPU time. Nothing else on the machine can move it."""

    def __init__(self):
        super().__init__()
        self._thread, self._cpu = threading.get_ident(), time.thread_time_ns() // 1000

    def now(self):
        if threading.get_ident() == self._thread:
            spent, self._cpu = self._cpu, time.thread_time_ns() // 1000
            self.time += self._cpu - spent
        return super().now()


class _Working:
    """Stands before the engine, counts its work, and charges the clock for it."""

    def __init__(self, inner):
        self._inner, self.work, self.slowness = inner, Counter(), 1

    def __getattr__(self, name):
        return getattr(self._inner, name)

    def _charge(self, items):
        self.work.update(calls=1, items=items)
        self._inner.clock.sleep((CALL + ITEM * items) * self.slowness)

    def get(self, key):
        self._charge(1)
        return self._inner.get(key)

    def get_many(self, keys):
        self._charge(len(keys))
        return self._inner.get_many(keys)

    def query(self, *arguments):
        page = self._inner.query(*arguments)
        self._charge(len(page.items))
        return page

    def write(self, write):
        self._charge(1)
        self._inner.write(write)

    def transact(self, writes):
        self._charge(len(writes))
        size = sum(size_of(each.item) for each in writes if isinstance(each, Put))
        self.work["largest transaction"] = max(self.work["largest transaction"], size)
        self._inner.transact(writes)


class WorkingStack(Harness):
    def __init__(self):
        super().__init__(
            sqlite_engine(":memory:", WorkClock()), store=lambda inner: HookedStore(_Working(inner))
        )
        self.engine = self.store.inner

    def work_of(self, action):
        self.engine.work.clear()
        action()
        return self.engine.work.copy()

    def invocations(self, pump, most):
        """Runs a function until its stream is empty. One that hands its batch back fails the test."""
        for done in range(most + 1):
            if not self.pumps[pump].step():
                return done
        raise AssertionError(f"The {pump} function is still at work after {most} invocations")
