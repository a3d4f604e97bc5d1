"""What a spend and a balance read take, for one customer whose month has grants all over it."""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from statistics import mean, median
from typing import Any

from benchmarks import Figure
from benchmarks.counted_rig import CountedRig
from benchmarks.rig import generated
from benchmarks.speed import seconds
from meterline.base.clock import DAY, HOUR, MILLISECOND
from meterline.base.storage import chunks
from meterline.base.values.instants import iso, parse
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import event
from tests.support.credits import Prepaid
from tests.support.inprocess import FakeClock, Harness

START = parse("2025-01-01")
SPENDS = 300
_PAST = 30 * DAY


class _Customer(CountedRig):
    def __init__(self, folder: Path, grants: int, events: int) -> None:
        super().__init__(folder, START + _PAST)
        self._numbers = count(events)
        call = self.call
        aggregator = call(
            "POST", "/v1/aggregators", {"entity": "call", "operation": "sum", "property": "context"}
        )
        weights = [{"aggregator_id": aggregator["id"]}]
        product = call(
            "POST", "/v1/products", {"name": "Credits", "type": "credit", "credit_aggregators": weights}
        )
        call("POST", "/v1/customers", {"external_id": "acme"})
        for numbers in chunks(range(events), 5000):
            self.prepared(
                "POST", "/v1/events/batch", [generated(n, _PAST // 1000 // events) for n in numbers]
            )()
            self.stack.drain()
        opening = {"product_id": product["id"], "starts_at": iso(START), "current_balance": 10**10}
        call("POST", "/v1/customers/acme/credits", opening)
        self.path = f"/v1/customers/acme/credits/{product['id']}"
        for number in range(grants):
            begins = START + number * (_PAST - DAY) // grants + 1234 * MILLISECOND
            times = {"effective_at": iso(begins), "expires_at": iso(begins + DAY // 7)}
            call("POST", f"{self.path}/topup", {"credit_count": 10**6, **times})

    def spends(self, settled: bool) -> list[int]:
        calls = []
        for _ in range(SPENDS):
            sent: dict[str, Any] = {**generated(next(self._numbers)), "timestamp": iso(self.clock.now())}
            for amount in (1000, 700)[: 1 + settled]:
                calls.append(
                    self.calls_of(
                        "POST", "/v1/events/spend", sent | {"record": sent["record"] | {"context": amount}}
                    )
                )
        self.stack.drain()
        return calls


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (
            _Customer(Path(folder, "small"), 10, 100_000),
            _Customer(Path(folder, "large"), 100, 1_000_000),
        )
        few, worst = small.spends(False), 0
        for settled, name in ((False, "a spend"), (True, "a hold and its settlement")):
            large.counting.units.restart()
            calls, units = large.spends(settled), large.counting.units
            yield Figure(
                f"Write units for {name}", units.written / SPENDS, f"{units.read / SPENDS:.1f} read units"
            )
            worst = max(worst, *calls)
            if not settled:
                yield Figure("Read units for a spend, with its rollup", units.read / SPENDS, at_most=30)
                yield _growth("A spend", mean(few), mean(calls))
        yield Figure("A spend's round trips in a row, the most of 900", worst, at_most=8)
        yield _growth("A balance read", *(each.calls_of("GET", each.path) for each in (small, large)))
    yield from _daily_allowances()


def _growth(name: str, few: float, many: float) -> Figure:
    measure = f"{name}, storage calls with 100 grants and 1,000,000 events against 10 and 100,000"
    return Figure(measure, many / few, f"{many:.1f} against {few:.1f}", at_most=1.5)


def _spending(days: int, used: bool) -> Iterator[Callable[[], Any]]:
    """A customer with an allowance for each of so many past days, which it has drawn on or not."""
    stack = Harness(sqlite_engine(":memory:", FakeClock()))
    prepaid, start = Prepaid(stack.api, opened=False), stack.clock.now() - days * DAY - HOUR
    terms = {"payment_interval": {"period": "days"}, "prices": [{"type": "fee", "amount": 100}]}
    stack.api.subscribe(prepaid.product, starts_at=iso(start), credit_count=1000, **terms)
    if used:
        stack.api.batch([event(f"day {day}", iso(start + day * DAY + HOUR), v=700) for day in range(days)])
    for number in count():
        stack.drain()
        stack.automatic = False
        yield partial(prepaid.spend, number, 1, at=iso(stack.clock.now()))


def _daily_allowances() -> Iterator[Figure]:
    cases = {
        "3 years, unused": (1095, False),
        "3 years, all used": (1095, True),
        "12 years, all used": (4380, True),
    }
    spends = [_spending(0, False), *(_spending(*each) for each in cases.values())]
    rounds = [[seconds(next(each), time.process_time) * 1000 for each in spends] for _ in range(60)]
    new, *old = (median(each) for each in zip(*rounds, strict=True))
    for case, taken in zip(cases, old, strict=True):
        name = f"A spend's CPU time with past daily allowances against none: {case}"
        yield Figure(name, taken / new, f"{taken:.1f} against {new:.1f} ms")
