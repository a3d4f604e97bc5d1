"""Peak memory at the limits, and how long one workspace's batch keeps another's event waiting.

Both run on SQLite with the eight threads that a function has on AWS, and as if alone on the machine.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks import Figure
from benchmarks.rig import Rig
from benchmarks.scale import peak_mb
from meterline.base.clock import DAY, HOUR, SECOND, SystemClock
from meterline.base.storage import chunks
from meterline.base.storage.dynamodb import THREADS
from meterline.base.values.instants import iso
from meterline.metering.meters.expression_syntax import MAX_LENGTH
from meterline.metering.meters.groups import MAX_VALUES
from meterline_cli import workspace_admin
from meterline_cli.local.engines import folder_engine, sqlite_engine
from meterline_cli.local.template import template
from tests.support.client import Client, event, tiers, where
from tests.support.inprocess import Harness

_EVENT_TEXT = 30_000
_LONGEST, _SHORT = 40, 9
"""Characters in a distinct value. One that is longer than the longest is held as a hash."""


class Alone(SystemClock):
    """Goes by this process's CPU time, so that other processes cannot make a deadline come sooner."""

    def __init__(self) -> None:
        self._offset = super().now() - time.process_time_ns() // 1000

    def now(self) -> int:
        return self._offset + time.process_time_ns() // 1000

    def sleep(self, duration: int) -> None:
        self._offset += duration


def run() -> Iterator[Figure]:
    yield from delays()
    yield from peaks()


# One workspace's batch


def _allowances(api: Client, now: int) -> list[Any]:
    weights = [{"aggregator_id": api.aggregator(), "weight": 1}]
    product = api.post("/v1/products", {"name": "Credits", "type": "credit", "credit_aggregators": weights})
    daily = {"prices": [{"type": "fee", "amount": 100}], "payment_interval": {"period": "days"}}
    names, start = [f"c{number}" for number in range(300)], iso(now - 3 * 365 * DAY)
    for name in names:
        api.customer(name)
        api.subscribe(product["id"], name, start, credit_count=100, **daily)
    # Usage from the first day on, so that no allowance can be left out of a replay.
    api.batch([event(f"first {name}", start, name, v=1) for name in names])
    return [event(name, iso(now), name, v=1) for name in names]


def _expressions(api: Client, now: int) -> list[Any]:
    for number in range(100):
        terms = f"max({number}" + ",v/7*v+v/3" * (MAX_LENGTH // 10 - 1) + ")"
        api.aggregator(property=None, expression=terms)
    return [event(number, iso(now - number * 100_000), v=number) for number in range(1000)]


def _unique_counts(api: Client, now: int) -> list[Any]:
    for number in range(20):
        every = where("v", "gte", -number)
        thresholds = [{"threshold_value": 5000 * step} for step in range(1, 21)]
        api.aggregator("unique_count", property="users", where=every, thresholds=thresholds)
    return [event(number, iso(now), v=1, users=each) for number, each in enumerate(_users(125_000, _SHORT))]


def _prices(api: Client, now: int) -> list[Any]:
    api.customer()
    for _ in range(25):
        api.subscribe(api.product(api.aggregator(), tiers((100, 0), (None, 2))))
    for number in range(999):
        api.post("/v1/events", event(number, iso(now), v=1), with_price_calculation="true")
    return []


def _users(values: int, length: int) -> Iterator[list[str]]:
    """As many at a time as one event holds."""
    for some in chunks(range(values), _EVENT_TEXT // (length + 3)):
        yield [f"u{each:x}".ljust(length, "-") for each in some]


_BATCHES: dict[str, Callable[[Client, int], list[Any]]] = {
    "300 customers with three years of daily allowances": _allowances,
    "100 long expressions on 1,000 events": _expressions,
    "20 watched unique counts on 50 events with arrays": _unique_counts,
    "999 priced events on 25 subscriptions": _prices,
}


def delays() -> Iterator[Figure]:
    for name, prepare in _BATCHES.items():
        engine = sqlite_engine(":memory:", Alone())
        engine.store.threads = THREADS
        stack = Harness(engine)
        other, stack.automatic = stack.client("other"), False
        total, events = other.aggregator(), prepare(stack.api, stack.clock.now())
        if events:
            stack.drain()
            stack.api.batch(events)
        other.send(event("theirs", v=7))
        began = time.process_time()
        stack.drain("rollup")
        taken = time.process_time() - began
        assert other.total(total) == 7
        yield Figure(f"CPU-seconds that another workspace's event waits behind {name}", taken, at_most=2)


# Memory


def peaks(values: int = MAX_VALUES - 1, customers: int = THREADS) -> Iterator[Figure]:
    """Each function starts from the same data, in which nothing has been folded yet."""
    source = template().source
    with tempfile.TemporaryDirectory() as folder:
        _fill(filled := Path(folder, "filled"), values, customers)
        for name in _WORK:
            shutil.copytree(filled, copy := Path(folder, name))
            output = subprocess.check_output([sys.executable, "-m", __name__, name, str(copy)], text=True)
            settings = source["Globals"]["Function"] | source["Resources"][f"{name}Function"]["Properties"]
            yield Figure(
                f"Peak memory of the {name.lower()} function, in MB",
                json.loads(output.splitlines()[-1]),
                f"{values:,} long values on three products, and {customers - 1} customers with half as many",
                at_most=settings["MemorySize"],
            )
            shutil.rmtree(copy)


def _fill(folder: Path, values: int, customers: int) -> None:
    """The first customer is at every limit of a period. The others are due at the same time."""
    rig = Rig(folder_engine(folder, Alone()))
    workspace_admin.create(rig.engine.store, "default")
    products, now = [{"id": _product(rig, number)} for number in range(3)], rig.engine.store.clock.now()
    for number in range(customers):
        name = rig.call("POST", "/v1/customers", {"external_id": str(number), "currency": "EUR"})[
            "external_id"
        ]
        sold, users = (
            (products[:1], _users(values // 2, _SHORT)) if number else (products, _users(values, _LONGEST))
        )
        rig.call(
            "POST", "/v2/subscriptions", {"customer_id": name, "starts_at": iso(now - DAY), "products": sold}
        )
        sent = [
            event(f"{name} {n}", iso(now - HOUR + n * SECOND), name, v=1, users=each)
            for n, each in enumerate(users)
        ]
        for some in chunks(sent, 100):
            rig.call("POST", "/v1/events/batch", some)
            rig.stack.drain()


def _product(rig: Rig, number: int) -> str:
    measure = {"operation": "unique_count", "property": "users", "where": where("v", "gte", -number)}
    aggregator = rig.call("POST", "/v1/aggregators", {"entity": "call", "name": str(number), **measure})["id"]
    offer = {"currency": "EUR", "prices": tiers((None, 1))}
    fields = {
        "name": "Users",
        "type": "dynamic",
        "aggregator_id": aggregator,
        "price_configurations": [offer],
    }
    return str(rig.call("POST", "/v1/products", fields)["id"])


def _names(rig: Rig) -> list[str]:
    return [each["external_id"] for each in rig.call("GET", "/v1/customers")["data"]]


def _aggregator(rig: Rig) -> str:
    return f"/v1/aggregators/{rig.call('GET', '/v1/aggregators')['data'][0]['id']}"


def _close(rig: Rig) -> None:
    rig.engine.store.clock.sleep(40 * DAY)
    rig.stack.run_schedules()
    assert len(rig.call("GET", "/v1/statements")["data"]) == len(_names(rig))


def _count(rig: Rig) -> None:
    for name in _names(rig):
        sent = event(name, iso(rig.engine.store.clock.now()), name, v=1, users=["new"])
        rig.call("POST", "/v1/events?with_price_calculation=true", sent)
    rig.roll_up(rig.take_records())


def _price_and_review(rig: Rig) -> None:
    rig.call("PUT", _aggregator(rig), {"thresholds": [{"threshold_value": 1}]})
    _count(rig)
    rig.stack.drain()
    crossed = rig.call("GET", "/v1/webhooks/messages?event_types[]=aggregator.threshold_crossed")["data"]
    assert len(crossed) == len(_names(rig))
    assert all(rig.call("GET", f"/v1/events/prices?record_id={name}")[0]["result"] for name in _names(rig))


def _read(rig: Rig) -> None:
    """A first read goes on from where the last ran out of time."""
    for path in (f"{_aggregator(rig)}/usage/group-by-customer", "/v1/customers/0/usage"):
        read = rig.prepared("GET", f"{path}?start_date=2000-01-01&end_date=2100-01-01")
        assert any(read(may_wait=True)["statusCode"] == 200 for _ in range(20))


_WORK = {"Closing": _close, "Rollup": _count, "Backfill": _price_and_review, "Usage": _read}

if __name__ == "__main__":
    _engine = folder_engine(Path(sys.argv[2]), Alone())
    _engine.store.threads = THREADS
    _WORK[sys.argv[1]](Rig(_engine))
    print(peak_mb(os.getpid()))
