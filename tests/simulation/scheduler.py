"""Actors that take turns on one thread, on a clock that only moves with them. The seed says who is next."""

from contextlib import contextmanager
from dataclasses import dataclass, replace

from greenlet import getcurrent, greenlet

from meterline.base.clock import MILLISECOND, SECOND
from meterline.base.values.instants import parse
from tests.support.inprocess import Crash

TURN = MILLISECOND // 2
MAX_TURNS = 200_000
_THAW_AFTER = 3 * SECOND


@dataclass
class Process:
    """One invocation of a function. Its threads share it."""

    name: str
    skew: int = 0
    stopped_at: int | None = None
    """Its clock shows this instant throughout, for a model that has to know when a request took effect."""
    mortal: bool = False
    dead: bool = False
    slept: int = 0
    long_delays: int = 0
    """How many of its calls have timed out or hung."""
    unsure: bool = False
    """A write of it may have been made twice."""


class Actor(greenlet):
    def __init__(self, work, process, scheduler):
        super().__init__(work, scheduler)
        self.process, self.paused_at, self.wakes_at, self.waits_for = process, 0, 0, None

    def is_ready(self, now):
        """A world that sets the clock back wakes it. Waiting for it would move the clock on by months."""
        return not self.paused_at <= now < self.wakes_at and (self.waits_for is None or self.waits_for())


class Scheduler:
    """Also the clock of every function."""

    def __init__(self, dice):
        self.dice, self.time, self.turns = dice, parse("2025-06-15T10:00:00Z"), 0
        self._actors, self._loop, self._outside = [], getcurrent(), Process("test")
        # Near 1, a whole commit fits between two calls of a reader. At 0, all advance together.
        self._stickiness = dice.choice([0, 0.5, 0.8, 0.95])

    @property
    def process(self):
        return getattr(getcurrent(), "process", self._outside)

    def now(self):
        self.time += 1
        return self.process.stopped_at or self.time + self.process.skew

    def sleep(self, duration):
        process = self.process
        process.slept += duration
        if process.slept > _THAW_AFTER:  # it waits for something that only time can end, such as a lease
            process.stopped_at = None
        self.pause(duration)

    def pause(self, duration=0, until=None):
        """Let the others go on."""
        if not isinstance(actor := getcurrent(), Actor):
            self.time += duration
            return
        if actor.process.dead:
            raise Crash
        actor.paused_at, actor.wakes_at, actor.waits_for = self.time, self.time + duration, until
        self._loop.switch()

    @contextmanager
    def as_process(self, name, **changes):
        """A new process, like the present one but for the changes."""
        actor, outer = getcurrent(), self.process
        actor.process = replace(outer, name=name, **{"slept": 0, "long_delays": 0, **changes})
        try:
            yield actor.process
        finally:
            actor.process = outer

    def spawn(self, work, process):
        self._actors.append(actor := Actor(work, process, self._loop))
        return actor

    def together(self, works):
        """As the threads of a pool: all run to their end, and then the first error is raised."""
        results, errors = {}, {}

        def thread(number, work):
            try:
                results[number] = work()
            except (Exception, Crash) as error:
                errors[number] = error

        threads = [self.spawn(lambda each=each: thread(*each), self.process) for each in enumerate(works)]
        self.pause(until=lambda: all(each.dead for each in threads) or _has_failed(errors))
        for _, error in sorted(errors.items(), key=lambda each: not isinstance(each[1], AssertionError)):
            raise error
        return [results[number] for number in range(len(threads))]

    def run(self, work):
        """Until `work` has returned. An error in any actor ends the run."""
        actor = main = self.spawn(work, Process("caller"))
        try:
            while not main.dead:
                self.turns += 1
                assert self.turns < MAX_TURNS, "stall: the run does not end"
                if actor.dead or not actor.is_ready(self.time) or self.dice.random() >= self._stickiness:
                    actor = self._choose()
                self.time += TURN
                actor.switch()
        finally:
            for each in list(self._actors):
                each.process.dead = True
                each.throw()

    def _choose(self):
        self._actors = [each for each in self._actors if not each.dead]
        while not (ready := [each for each in self._actors if each.is_ready(self.time)]):
            asleep = [each.wakes_at for each in self._actors if each.wakes_at > self.time]
            assert asleep, "stall: all wait for one another"
            self.time = min(asleep)
        return self.dice.choice(ready)


def _has_failed(errors):
    return any(isinstance(each, AssertionError) for each in errors.values())
