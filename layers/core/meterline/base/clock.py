"""Time as the code sees it: whole microseconds since 1970, from a clock that is passed in."""

import random
import time
from collections.abc import Iterator
from itertools import count
from typing import Protocol

from meterline.base.errors import Unavailable

MILLISECOND = 1_000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR


class Clock(Protocol):
    def now(self) -> int: ...

    def sleep(self, duration: int) -> None: ...


class SystemClock:
    def now(self) -> int:
        return time.time_ns() // 1_000

    def sleep(self, duration: int) -> None:
        time.sleep(duration / SECOND)


def cpu_time(clock: Clock) -> int:
    """What this thread has computed, without its waits. Any clock but the system's stands in for that too."""
    return time.thread_time_ns() // 1_000 if isinstance(clock, SystemClock) else clock.now()


def backoff(attempt: int) -> int:
    """A random wait that grows with the number of tries, up to a second."""
    ceiling = min(10 * MILLISECOND << min(attempt, 7), SECOND)
    return random.randint(ceiling // 4, ceiling)


def attempts(clock: Clock, trouble: str, limit: int = 12) -> Iterator[int]:
    """Count tries, with a growing random wait between them. Running out of tries is a 503."""
    for attempt in range(limit):
        if attempt:
            clock.sleep(backoff(attempt))
        yield attempt
    raise Unavailable(f"{trouble}; send the request again")


def attempts_until(clock: Clock, trouble: str, deadline: int) -> Iterator[int]:
    """As `attempts`, but limited by time. It gives up at the deadline, and never before."""
    for attempt in count():
        yield attempt
        clock.sleep(max(min(backoff(attempt + 1), deadline - clock.now()), 0))
        if clock.now() >= deadline:
            raise Unavailable(f"{trouble}; send the request again")
