"""What one workspace's optional work may take of one batch, as other workspaces' events wait behind it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from meterline.base.clock import MILLISECOND, Clock, cpu_time
from meterline.base.storage import Store

TIME = 500 * MILLISECOND
"""Of the processor, for prices, thresholds and balances."""
FREE_TIME = 2 * MILLISECOND
"""Of each piece of work. Putting it off would take as long."""
WAITING_TIME = 250 * MILLISECOND
"""What one piece may take on top, for storage and for other threads."""
STEPS = 1_500_000
"""For expressions, filters and arrays. A step is about a quarter of a microsecond."""


class Budget:
    def __init__(self, clock: Clock) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._time, self._steps = TIME, STEPS

    @property
    def has_time(self) -> bool:
        return self._time > 0

    def use_up(self) -> None:
        with self._lock:
            self._time = 0

    def limiting(self, store: Store) -> Store:
        """For one piece of work."""
        return store.within(max(self._time, 0) + WAITING_TIME)

    @contextmanager
    def spending(self) -> Iterator[Callable[[], bool]]:
        """Around one piece of work, which can ask whether there is time to go on."""
        paid_until = cpu_time(self._clock) + FREE_TIME

        def pay() -> bool:
            nonlocal paid_until
            if (due := cpu_time(self._clock) - paid_until) > 0:
                paid_until += due
                with self._lock:
                    self._time -= due
            return self.has_time

        try:
            yield pay
        finally:
            pay()

    def take_steps(self, steps: int) -> bool:
        """All of them, or none."""
        with self._lock:
            if has_them := steps <= self._steps:
                self._steps -= steps
        return has_them
