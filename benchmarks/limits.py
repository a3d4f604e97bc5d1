"""What reading limits and spending against them take, and what marks add to live traffic."""

import tempfile
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

from benchmarks import Figure, cost
from benchmarks.counted_rig import CountedRig
from benchmarks.rig import Rig, generated
from benchmarks.traffic import LIVE
from meterline.base.clock import DAY, MILLISECOND, SECOND
from meterline.base.storage import chunks
from meterline.base.values.instants import iso, parse

START = parse("2025-01-01")
SPENDS = 300
_PAST = 60 * DAY
_SUBSCRIBED = START + 10 * DAY + 1234 * MILLISECOND
"""So that a period's edge lies inside a minute that has events."""
_TIERS = [{"type": "volume", "to": 1000, "amount": 0}, {"type": "volume", "amount": 2, "unit_count": 1000}]


class _Customer(CountedRig):
    """It has a limit in units, one on money, and an allowance of credits with overage."""

    def __init__(self, folder: Path, events: int) -> None:
        super().__init__(folder, START + _PAST)
        self._numbers = count(events)
        self._subscribe()
        for numbers in chunks(range(events), 5000):
            self.call("POST", "/v1/events/batch", [generated(n, _PAST // 1000 // events) for n in numbers])
            self.stack.drain()

    def _subscribe(self) -> None:
        call = self.call
        for code in ("context", "generated"):
            call(
                "POST",
                "/v1/aggregators",
                {"code": code, "entity": "call", "operation": "sum", "property": code},
            )
        call(
            "POST",
            "/v1/products",
            {"code": "in", "name": "In", "type": "dynamic", "aggregator_id": "context"},
        )
        drawing = [{"aggregator_id": "generated"}]
        call(
            "POST",
            "/v1/products",
            {"code": "out", "name": "Out", "type": "credit", "credit_aggregators": drawing},
        )
        call("POST", "/v1/customers", {"external_id": "acme"})
        allowance = {
            "credit_count": 5000,
            "prices": [{"type": "fee", "amount": 900}],
            "overage_prices": _TIERS,
        }
        terms = {
            "products": [{"id": "in", "prices": _TIERS}, {"id": "out", **allowance}],
            "limits": [
                {"code": "in", "aggregator_id": "context", "max": 10**11},
                {"code": "cap", "max": 10**9},
            ],
        }
        call("POST", "/v2/subscriptions", {"customer_id": "acme", "starts_at": iso(_SUBSCRIBED), **terms})

    def spend(self) -> int:
        sent: dict[str, Any] = {**generated(next(self._numbers)), "timestamp": iso(self.clock.now())}
        return self.calls_of("POST", "/v1/events/spend", sent)

    def read(self) -> int:
        return self.calls_of("GET", "/v1/customers/acme/limits")

    def turn_period(self) -> None:
        resets_at = self.call("GET", "/v1/customers/acme/limits")["limits"][0]["resets_at"]
        self.clock.time = parse(resets_at) - 20 * SECOND


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        for events in (1000, 1_000_000):
            yield from _of_one_customer(_Customer(Path(folder, str(events)), events), f"{events:,} events")
    units = cost.above_sqlite(LIVE, _alerted, cost.EVENTS)
    yield Figure(
        "Write units for each event, live, with an alert limit for every customer",
        units.written / cost.EVENTS,
        f"{units.read / cost.EVENTS:.2f} read units",
        at_most=3.3,
    )


def _of_one_customer(customer: _Customer, behind: str) -> Iterator[Figure]:
    customer.counting.units.restart()
    spends = [customer.spend() for _ in range(SPENDS)]
    units = customer.counting.units.so_far()
    yield Figure(
        f"Read units for a spend, with its rollup, {behind}",
        units.read / SPENDS,
        f"{units.written / SPENDS:.1f} write units",
        at_most=30,
    )
    customer.turn_period()
    turning, reads = zip(*((customer.spend(), customer.read()) for _ in range(100)), strict=True)
    for name, calls, most in (("A spend", [*spends, *turning], 8), ("Reading limits", reads, 4)):
        detail = f"{sum(calls) / len(calls):.1f} on average; {sum(each > most for each in calls)} over {most}"
        measure = f"{name}, the most storage calls in a row of {len(calls)}, across a period's end, {behind}"
        yield Figure(measure, max(calls), detail, at_most=most)


def _alerted(rig: Rig) -> str:
    """Each has usage in its last period too. About one in thirty reaches the limit."""
    aggregator, now = cost.one_sum(rig), rig.engine.store.clock.now()
    limit = {"code": "tokens", "aggregator_id": aggregator, "max": 1_500_000, "action": "alert"}
    rig.call(
        "POST",
        "/v1/plans",
        {"code": "free", "name": "Free", "limits": [limit | {"alert_at_percent": [80, 100]}]},
    )
    earlier = []
    for rank in range(1, LIVE.customers + 1):
        name, starts_at = f"customer-{rank}", now - 35 * DAY - rank * 1001 * SECOND
        rig.call("POST", "/v1/customers", {"external_id": name})
        rig.call(
            "POST", "/v2/subscriptions", {"customer_id": name, "plan_id": "free", "starts_at": iso(starts_at)}
        )
        record = {"id": name, "input_tokens": 0}
        earlier.append(
            {"customer_id": name, "event_type": "call", "timestamp": iso(starts_at), "record": record}
        )
    rig.call("POST", "/v1/events/batch", earlier)
    return aggregator
