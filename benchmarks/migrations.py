"""How a migration grows with its subscribers, and how long it keeps another workspace's job waiting."""

import time
from collections.abc import Iterator

from benchmarks import Figure
from benchmarks.isolation import Alone
from benchmarks.speed import seconds
from meterline.base.clock import DAY
from meterline.base.storage import chunks
from meterline.base.values.instants import iso
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import event, tiers
from tests.support.inprocess import Harness
from tests.support.shop import fee, in_advance


def run() -> Iterator[Figure]:
    few, many = _Subscribers(1000), _Subscribers(10_000)
    for name, dry_run in (("A dry run", True), ("A migration", False)):
        small, large = few.each_ms(dry_run), many.each_ms(dry_run)
        title = f"{name}, CPU time for each subscription, 10,000 against 1,000"
        yield Figure(title, large / small, f"{large:.1f} against {small:.1f} ms", at_most=1.3)
    title = "CPU-seconds that another workspace's new aggregator waits behind a migration of 10,000"
    yield Figure(title, many.delay(), at_most=2)


class _Subscribers:
    """They pay a fee in advance and usage, began on different days, and have events in their last period."""

    def __init__(self, size: int) -> None:
        self._size, self._fee = size, 4900
        self._stack = stack = Harness(sqlite_engine(":memory:", Alone()))
        api, now, stack.automatic = stack.api, stack.clock.now(), False
        api.product(None, fee(self._fee), type="flat_fee", code="base")
        api.product(api.aggregator(), tiers((10, 0), (None, 2)), code="calls")
        api.post(
            "/v1/plans", {"code": "pro", "name": "Pro", "products": [in_advance("base"), {"id": "calls"}]}
        )
        for number in range(size):
            terms = {"starts_at": iso(now - (35 + number % 20) * DAY), "plan_id": "pro"}
            api.post("/v2/subscriptions", {"customer_id": api.customer(f"c{number}"), **terms})
        sent = [event(n, iso(now - 30 * DAY), f"c{n % size}", v=n % 50) for n in range(2 * size)]
        for batch in chunks(sent, 5000):
            api.batch(batch)
        stack.drain()

    def _start(self, dry_run: bool) -> str:
        api, self._fee = self._stack.api, self._fee + 100
        api.put("/v1/plans/pro", {"products": [in_advance("base", self._fee), {"id": "calls"}]})
        started = api.post("/v1/plans/pro/migrations", {"dry_run": dry_run}, 202)
        return f"/v1/plans/pro/migrations/{started['id']}"

    def each_ms(self, dry_run: bool) -> float:
        path = self._start(dry_run)
        taken = seconds(self._stack.drain, time.process_time)
        assert self._stack.api.get(path)["moved"] == self._size
        return taken / self._size * 1000

    def delay(self) -> float:
        """Its job is woken just behind the migration's."""
        stack, other = self._stack, self._stack.client("other")
        other.send(event("theirs", v=7))
        stack.drain()
        path, total, began = self._start(dry_run=False), other.aggregator(), time.process_time()
        while other.get(f"/v1/aggregators/{total}")["status"] != "ready":
            assert stack.pumps["backfill"].step()
        taken = time.process_time() - began
        assert (other.total(total), stack.api.get(path)["status"]) == (7, "running")
        return taken
