"""The handlers on a folder, with the storage calls and the units of each request counted."""

from dataclasses import replace
from pathlib import Path

from benchmarks.rig import Rig
from benchmarks.units import CountingStore
from meterline.base.clock import SECOND
from meterline.base.values.instants import iso
from meterline_cli.local.engines import folder_engine
from tests.support.inprocess import FakeClock, HookedStore


class CountedRig(Rig):
    def __init__(self, folder: Path, now: int) -> None:
        self.clock = FakeClock(iso(now))
        engine = folder_engine(folder, self.clock)
        self.counting = CountingStore(engine.store)
        self._store = HookedStore(self.counting)
        super().__init__(replace(engine, store=self._store))

    def calls_of(self, method: str, path: str, body: object = None) -> int:
        """The engine makes them one after another, so they are its round trips too."""
        self.stack.drain()
        self.clock.sleep(SECOND)
        self._store.hook.calls.clear()
        self.call(method, path, body)
        return len(self._store.hook.calls)
