"""Long reads of one customer's seats while they are replaced, with storage calls charged to the clock."""

import random
import resource
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks import Figure
from benchmarks.rig import Rig
from meterline.base.clock import SECOND
from meterline.base.storage import chunks
from meterline.base.values.instants import iso
from meterline_cli import workspace_admin
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import event, tiers
from tests.support.inprocess import HookedStore
from tests.support.work import WorkClock, _Working

SEATS = 200_000
EARLIER = 36_000
"""Versions that have been replaced before the reads, as in an hour."""
A_SECOND = 10
SLOWNESS = 2
"""Makes a call take 4.8 ms, and 60 ms more for a thousand items."""
REQUEST_SECONDS = 22
MEMORY = 1769

_BEGAN = "2025-01-01"


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _figures(_Customer(Path(folder) / "seats.db"))


def _figures(customer: "_Customer") -> Iterator[Figure]:
    usage = f"/v1/customers/acme/usage/{customer.aggregator}"
    january = "start_date=2025-01-01&end_date=2025-02-01"

    def level() -> None:
        found = customer.rig.call("GET", f"{usage}?{january}")["level"]
        assert found["opening"] == found["average"] == found["peak"] == SEATS

    def breakdown() -> None:
        found = customer.rig.call("GET", f"{usage}/breakdown?{january}&by=team&take=100")["data"]
        assert [each["total"] for each in found] == [SEATS // 50] * 50

    def charges() -> None:
        found = customer.rig.call("GET", f"/v2/subscriptions/{customer.subscription}/charges?at={_BEGAN}")
        assert found["amount_excluding_tax"] == 100 * SEATS

    def close() -> None:
        found = customer.rig.call("POST", f"/v1/subscriptions/{customer.subscription}/close", {})
        assert [each["total_amount"] for each in found["statements"]] == [100 * SEATS]

    def busy(name: str, read: Callable[[], None]) -> Figure:
        taken, replaced = customer.timed(read, A_SECOND)
        name = f"{name} of {SEATS:,} seats while {A_SECOND} a second are replaced, seconds"
        return Figure(name, taken, f"{replaced} replaced meanwhile", at_most=REQUEST_SECONDS)

    idle, _ = customer.timed(level, 0)
    yield (figure := busy("The level", level))
    yield Figure("That against the same read at rest", figure.value / idle, f"{idle:.1f} s", at_most=3)
    yield busy("A breakdown", breakdown)
    yield busy("The charges", charges)
    customer.clock.move_to("2025-02-05")
    yield busy("Closing a period", close)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1024**2 if sys.platform == "darwin" else 1024
    )
    yield Figure("Memory for those, MB", peak, "the peak of the whole process", at_most=MEMORY)


class _Customer:
    """All its seats begin at one instant, so no bucket tells them apart."""

    def __init__(self, path: Path) -> None:
        self.clock, self._dice = WorkClock(), random.Random(1)
        engine = sqlite_engine(str(path), self.clock)
        working = _Working(engine.store)
        working.slowness = SLOWNESS
        self._store = HookedStore(working)
        self.rig, self._writer = Rig(replace(engine, store=self._store)), Rig(engine)
        self.clock.move_to("2025-01-20")
        workspace_admin.default(engine.store)
        call = self._writer.call
        seats = {"entity": "call", "type": "licensed", "operation": "sum", "property": "v"}
        self.aggregator = call("POST", "/v1/aggregators", seats)["id"]
        prices = [{"currency": "EUR", "prices": tiers((None, 100))}]
        sold = {"name": "Seat", "type": "seat", "aggregator_id": self.aggregator}
        product = call("POST", "/v1/products", {**sold, "price_configurations": prices})["id"]
        call("POST", "/v1/customers", {"external_id": "acme"})
        products = [{"id": product, "calculation_method": "pro_rata"}]
        terms = {"customer_id": "acme", "starts_at": _BEGAN, "products": products}
        self.subscription = call("POST", "/v2/subscriptions", terms)["id"]
        self._writer.stack.drain()
        for some in chunks(range(SEATS), 5000):
            self._send([self._seat(number, _BEGAN) for number in some])
        for some in chunks(range(EARLIER), 5000):
            self._send([self._seat(number, iso(self.clock.now())) for number in some])

    def _seat(self, number: int, at: str) -> dict[str, Any]:
        user = f"{self._dice.getrandbits(48):x}@example.com"
        return dict(event(f"seat_{number:06d}", at, v=1, team=f"team {number % 50}", user=user))

    def _send(self, events: list[dict[str, Any]]) -> None:
        self._writer.call("POST", "/v1/events/batch", events)
        self._writer.roll_up(self._writer.take_records())

    def timed(self, read: Callable[[], None], rate: int) -> tuple[float, int]:
        """Seconds of the reader's own work and calls, and how many seats were replaced, each in a commit."""
        began, replaced = self.clock.now(), 0

        def replace_those_due(*_: object) -> None:
            nonlocal replaced
            now = self.clock.now()
            while replaced < (now - began) * rate // SECOND:
                replaced += 1
                self._send([self._seat(self._dice.randrange(SEATS), iso(self.clock.now()))])
            self.clock.now()
            self.clock.time = now  # the writer has a processor of its own

        self._store.hook.before = replace_those_due
        read()
        self._store.hook.before = None
        return (self.clock.now() - began) / SECOND, replaced
