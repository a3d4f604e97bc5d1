"""The local stack with 1,000,000 events against 100,000, for one customer in one billing period."""

import re
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import Figure
from benchmarks.rig import Rig, generated
from benchmarks.speed import seconds
from meterline.base.clock import SystemClock
from meterline.base.storage import Table, chunks
from meterline.base.values.instants import parse
from meterline.metering.events import event_from
from meterline_cli.local.engines import folder_engine
from tests.support.client import eventually, tiers
from tests.support.inprocess import HookedStore
from tests.support.processes import Server

SIZES = (100_000, 1_000_000)
START, END = "2025-01-01T00:17:31Z", "2025-02-01T00:17:31Z"
"""A month that starts and ends mid-minute. Events run a little over both edges."""

_SPAN = (31 * 24 + 1) * 3600 * 1000


@dataclass(frozen=True)
class Loaded:
    rig: Rig
    aggregator: str
    microseconds_an_event: float
    peak_mb: float


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_load(Path(folder, str(size)), size) for size in SIZES)
        yield growth(
            "Local stack, time for each event",
            small.microseconds_an_event,
            large.microseconds_an_event,
            "µs",
            1.5,
        )
        yield growth("Local stack, peak memory", small.peak_mb, large.peak_mb, "MB", 1.5)
        yield from _reads(small, large)
        yield from _simulation(small, large)
        yield _backtest(Path(folder, "customers"))


def growth(name: str, small: float, large: float, unit: str, limit: float) -> Figure:
    detail = f"{large:.1f} against {small:.1f} {unit}"
    return Figure(f"{name}, 1,000,000 against 100,000", large / small, detail, at_most=limit)


def peak_mb(pid: int) -> float:
    (kilobytes,) = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kilobytes) / 1024


def _load(folder: Path, size: int) -> Loaded:
    with Server(folder, "--rate-limit", 0) as server:
        aggregator = server.api.aggregator(property="context")
        server.api.customer()
        server.api.subscribe(server.api.product(aggregator, tiers((1000, 0), (None, 2))), starts_at=START)
        began = time.perf_counter()
        for first in range(0, size, 5000):
            server.api.batch([generated(number, _SPAN // size) for number in range(first, first + 5000)])
        eventually(lambda: server.api.usage(aggregator)["count"], size, seconds=3600)
        taken, peak = time.perf_counter() - began, peak_mb(server.process.pid)
    return Loaded(Rig(folder_engine(folder, SystemClock())), aggregator, taken / size * 1e6, peak)


def _milliseconds(*calls: Callable[[], object]) -> list[float]:
    """Medians of runs that take turns, so that both meet the same noise."""
    rounds = [[seconds(call) * 1000 for call in calls] for _ in range(101)]
    return [median(each) for each in zip(*rounds, strict=True)]


def _reads(small: Loaded, large: Loaded) -> Iterator[Figure]:
    paths = [
        f"/v1/customers/acme/usage/{each.aggregator}?start_date={START}&end_date={END}"
        for each in (small, large)
    ]
    less, more = _milliseconds(small.rig.prepared("GET", paths[0]), large.rig.prepared("GET", paths[1]))
    yield growth("A month that starts mid-minute", less, more, "ms", 2)
    start, end, began = parse(START), parse(END), time.perf_counter()
    contents = (
        event_from(item).content for page in large.rig.engine.store.pages(Table.EVENTS) for item in page
    )
    recount = sum(
        int(str(each.record["context"])) for each in contents if each and start <= each.timestamp < end
    )
    taken = time.perf_counter() - began
    assert recount == large.rig.call("GET", paths[1])["total"]
    yield Figure(
        "That read, times faster than a recount",
        taken * 1000 / more,
        f"the recount takes {taken:.1f} s",
        at_least=100,
    )


def _simulation(small: Loaded, large: Loaded) -> Iterator[Figure]:
    request = (
        "POST",
        "/v1/events/simulate-prices",
        {**generated(7), "timestamp": "2025-01-20", "record": {"context": 5}},
    )
    less, more = _milliseconds(small.rig.prepared(*request), large.rig.prepared(*request))
    yield growth("A simulation", less, more, "ms", 2)
    store = HookedStore(large.rig.engine.store)
    assert Rig(replace(large.rig.engine, store=store)).call(*request)["result"][0]["total_amount"] == 10
    yield Figure(
        "A simulation, storage calls", len(store.hook.calls), f"{store.hook.calls.count('query')} are queries"
    )


def _backtest(folder: Path) -> Figure:
    rig, prices = Rig(folder_engine(folder, SystemClock())), tiers((None, 2))
    aggregator = {"entity": "call", "operation": "sum", "property": "context"}
    offers = [{"currency": "EUR", "prices": prices}]
    product = rig.call(
        "POST",
        "/v1/products",
        {"name": "API", "type": "dynamic", "aggregator": aggregator, "price_configurations": offers},
    )
    for batch in chunks([generated(number, 80_000, f"c{number % 10_000}") for number in range(30_000)], 5000):
        rig.call("POST", "/v1/events/batch", batch)
    rig.stack.drain()
    request = {"product_id": product["id"], "prices": prices, "start_date": START, "end_date": END}
    times = []
    page: dict[str, Any] = {"has_more": True, "next_cursor": None}
    while page["has_more"]:
        began = time.perf_counter()
        page = rig.call("POST", "/v1/prices/backtest", {**request, "cursor": page["next_cursor"]})
        times.append(time.perf_counter() - began)
    assert page["total"]["customers"] == 10_000
    return Figure(
        "A backtest of 10,000 customers, slowest page in seconds",
        max(times),
        f"{len(times)} pages",
        at_most=29,
    )
