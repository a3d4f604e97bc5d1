"""Capacity units for each event of each kind of traffic, from ingestion to the last bucket."""

import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from benchmarks import Figure
from benchmarks.rig import Rig
from benchmarks.traffic import BATCHED, HOT, LIVE, TRICKLE, UNTIDY, Traffic, play
from benchmarks.units import CountingClient, CountingStore, Units
from meterline.base.clock import MINUTE
from meterline.base.storage.dynamodb import DynamoStore
from meterline.metering.series import Series
from meterline_cli import workspace_admin
from meterline_cli.local.engines import dynamodb_engine, sqlite_engine
from meterline_cli.local.template import template
from tests.support.emulator import Ministack
from tests.support.inprocess import FakeClock

EVENTS = 100_000
SHORT_RUN = 1500
PARTITION_UNITS = 1000
"""What DynamoDB lets one partition write in a second."""

_SUM = {"entity": "call", "operation": "sum", "property": "input_tokens"}
_YEAR = "start_date=2025-01-01&end_date=2026-01-01"


def one_sum(rig: Rig) -> str:
    return str(rig.call("POST", "/v1/aggregators", _SUM)["id"])


def watched(rig: Rig) -> str:
    """Customers go by their own ids, as `external_id`. About one in thirty reaches the threshold."""
    for rank in range(1, LIVE.customers + 1):
        customer = {"name": f"Customer {rank}", "external_id": f"customer-{rank}", "currency": "EUR"}
        rig.call("POST", "/v1/customers", customer)
    for number in range(9):
        where = {"fields": [{"property": "output_tokens", "operator": "gte", "value": 100 * number + 1}]}
        rig.call("POST", "/v1/aggregators", {**_SUM, "where": where})
    limit = {"thresholds": [{"threshold_value": 1_500_000}], "default_interval_period": "months"}
    return str(rig.call("POST", "/v1/aggregators", _SUM | limit)["id"])


_WATCHED = replace(LIVE, name="live, with 10 aggregators, registered customers and a threshold")
_RUNS = [
    (_WATCHED, watched, 6),
    (LIVE, one_sum, 4),
    (UNTIDY, one_sum, 4.5),
    (TRICKLE, one_sum, 4),
    (BATCHED, one_sum, 4),
    (HOT, one_sum, 2.8),
]


def run() -> Iterator[Figure]:
    yield from idle()
    with ProcessPoolExecutor() as pool:  # nothing here is timed
        runs = [pool.submit(above_sqlite, traffic, set_up, EVENTS) for traffic, set_up, _ in _RUNS]
        for (traffic, _, target), each in zip(_RUNS, runs, strict=True):
            yield from _figures(traffic, each.result(), target)
    with Ministack(enforce_iam=False) as emulator:
        for traffic in (LIVE, replace(BATCHED, batch=SHORT_RUN // 3)):
            here, there = above_sqlite(traffic, one_sum, SHORT_RUN), _on_ministack(emulator.url, traffic)
            yield Figure(
                f"A short {traffic.name} run on ministack against SQLite, write units apart in percent",
                abs(there.written / here.written - 1) * 100,
                f"{there.written:,} against {here.written:,}; reads {there.read:,} against {here.read:,}",
                at_most=2,
            )


def idle() -> Iterator[Figure]:
    """A deployed stack with one workspace, over a day of the schedule's runs."""
    engine = sqlite_engine(":memory:", clock := FakeClock())
    rig = Rig(replace(engine, store=(store := CountingStore(engine.store))))
    rig.stack.runtime = replace(rig.stack.runtime, deployed=True)

    def count_meanwhile(duration: int) -> None:
        clock.time += duration
        rig.stack.drain()

    clock.sleep = count_meanwhile  # the schedule waits for its heartbeat
    workspace_admin.default(store)
    rig.stack.run_schedules()
    store.units.restart()
    for _ in range(24 * 6):
        clock.sleep(10 * MINUTE)
        rig.stack.run_schedules()
    written, read = 30 * store.units.written, 30 * store.units.read
    alarms = sum("MetricName" in each for each in template().resources.values())
    detail = f"{written:,} write and {read:,} read units; besides {alarms} alarms"
    yield Figure("An idle month's requests to DynamoDB, USD", (written * 0.625 + read * 0.125) / 1e6, detail)


def _figures(traffic: Traffic, units: Units, target: float) -> Iterator[Figure]:
    detail = f"{units.indexed / EVENTS:.2f} of them in the index; {units.read / EVENTS:.2f} read units"
    yield Figure(
        f"Write units for each event, {traffic.name}", units.written / EVENTS, detail, at_most=target
    )
    if traffic == LIVE:
        yield Figure("Read units for each event, live", units.read / EVENTS, at_most=4)
    if traffic == HOT:
        own = units.written_in[Series("default", "call", "customer-1").pk] / EVENTS
        detail = f"{own:.2f} units in its partition"
        yield Figure("One series' events a second, on paper", PARTITION_UNITS / own, detail, at_least=2000)


def above_sqlite(traffic: Traffic, set_up: Callable[[Rig], str], count: int) -> Units:
    engine = sqlite_engine(":memory:", FakeClock())
    store = CountingStore(engine.store)
    return _played(Rig(replace(engine, store=store)), store.units, traffic, set_up, count)


def _on_ministack(url: str, traffic: Traffic) -> Units:
    rig = Rig(dynamodb_engine(url, FakeClock(), prefix=secrets.token_hex(4)))
    assert isinstance(rig.engine.store, DynamoStore)
    rig.engine.store.client = client = CountingClient(rig.engine.store.client)
    return _played(rig, client.units, traffic, one_sum, SHORT_RUN)


def _played(rig: Rig, units: Units, traffic: Traffic, set_up: Callable[[Rig], str], count: int) -> Units:
    """The units of the traffic alone. A cheap wrong total would be no result, so the total is checked."""
    aggregator = set_up(rig)
    rig.stack.drain()
    units.restart()
    latest = play(rig, traffic, count)
    rig.stack.drain()
    spent = units.so_far()
    total = rig.call("GET", f"/v1/aggregators/{aggregator}/usage/timeseries?group_by=month&{_YEAR}")["total"]
    assert total == sum(each["record"]["input_tokens"] for each in latest.values())
    return spent
