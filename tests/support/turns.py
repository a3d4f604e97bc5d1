"""A rollup that takes turns with the test, so that a read can meet any part of a commit."""

import threading
from concurrent.futures import ThreadPoolExecutor


class TurnTakingRollup:
    """Counts one record at a time. A turn ends after each, and after each item that the store shows."""

    def __init__(self, stack, records, turns):
        """Before each of the test's storage calls, it takes as many turns as `turns()` says.

        While the test's code waits, it finishes its record, and then rests for a few calls.
        """
        self._stack, self._records, self._turns = stack, records, turns
        self.begun = self.counted = self._rest = 0
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self._reader, self._over = threading.get_ident(), False

    def __enter__(self):
        self._pool = ThreadPoolExecutor(1)
        self._running = self._pool.submit(self._run)
        self._stack.hook.before = self._before
        self._sleep, self._stack.clock.sleep = self._stack.clock.sleep, self._sleeping
        return self

    def __exit__(self, *_):
        while not self._over:
            self._turn()
        self._stack.hook.before, self._stack.clock.sleep = None, self._sleep
        self._pool.shutdown()
        self._running.result()

    def _before(self, name, _):
        if threading.get_ident() == self._reader:
            self._rest -= 1
            for _ in range(self._turns() if self._rest < 0 else 0):
                self._turn()
        elif name == "reveal":
            self._pause()

    def _sleeping(self, duration):
        self._sleep(duration)
        while threading.get_ident() == self._reader and self.counted < self.begun and not self._over:
            self._turn()
        self._rest = self._turns()

    def _turn(self):
        if not self._over:
            self._go.release()
            self._paused.acquire()

    def _pause(self):
        self._paused.release()
        self._go.acquire()

    def _run(self):
        self._go.acquire()
        try:
            for record in self._records:
                self.begun += 1
                assert not self._stack.deliver([record])["batchItemFailures"]
                self.counted += 1
                self._pause()
        finally:
            self._over = True
            self._paused.release()
