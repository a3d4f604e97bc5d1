"""Unique counts and breakdowns, on one customer's month with 12 models."""

import json
import random
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from collections.abc import Iterator
from functools import partial
from os import getpid
from pathlib import Path

from benchmarks import Figure
from benchmarks.cost import above_sqlite, one_sum
from benchmarks.rig import Rig
from benchmarks.scale import peak_mb
from benchmarks.speed import seconds
from benchmarks.traffic import LIVE, Sent
from meterline.base.clock import DAY, SECOND, SystemClock
from meterline.base.storage import Table, chunks
from meterline.base.values.instants import iso, parse
from meterline.metering.events import event_from
from meterline_cli.local.engines import folder_engine, sqlite_engine
from tests.support.inprocess import FakeClock

EVENTS = 1_000_000
USERS = 100_000
START = parse("2025-01-01")
MONTH = "start_date=2025-01-01&end_date=2025-02-01"
_FILLED = 31 * DAY - 1800 * SECOND
"""The month is nearly over, which is when its last day and hour are fullest."""

_USERS = {"entity": "call", "operation": "unique_count", "property": "user"}
_DICE = random.Random(12)


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _reads(Path(folder))
    yield _write_units()
    yield from _thresholds()


def _event(instant: int, user: int) -> Sent:
    record = {
        "id": str(uuid.UUID(int=_DICE.getrandbits(128))),
        "user": str(uuid.uuid5(uuid.NAMESPACE_OID, str(user))),
        "model": f"model-{_DICE.randrange(12)}",
        "tokens": _DICE.randint(10, 8000),
    }
    return {"customer_id": "acme", "event_type": "call", "timestamp": iso(instant), "record": record}


def _fill(rig: Rig, events: int, users: int) -> None:
    """Every user is as likely as any other, so that each day has as many as it can."""
    for numbers in chunks(range(events), 5000):
        batch = [_event(START + n * _FILLED // events, n * 7919 % users) for n in numbers]
        rig.prepared("POST", "/v1/events/batch", batch)()
        rig.stack.drain()


def _reads(folder: Path) -> Iterator[Figure]:
    rig = Rig(folder_engine(folder, SystemClock()))
    users = rig.call("POST", "/v1/aggregators", _USERS)["id"]
    tokens = rig.call("POST", "/v1/aggregators", {**_USERS, "operation": "sum", "property": "tokens"})["id"]
    _fill(rig, EVENTS, USERS)
    paths = {
        "A breakdown by model": f"/v1/customers/acme/usage/{tokens}/breakdown?by=model&{MONTH}",
        "The distinct users": f"/v1/customers/acme/usage/{users}?{MONTH}",
    }
    first = {name: _in_a_new_process(folder, path) for name, path in paths.items()}
    again: dict[str, list[float]] = {name: [] for name in paths}
    for turn in range(8):
        # The last hundred are late, and lie anywhere in the month.
        times = (
            _FILLED + (turn * 100 + n) * SECOND if turn < 7 else _DICE.randrange(_FILLED) for n in range(100)
        )
        rig.call("POST", "/v1/events/batch", [_event(START + at, _DICE.randrange(2 * USERS)) for at in times])
        rig.stack.drain()
        for name, path in paths.items():
            again[name].append(seconds(rig.prepared("GET", path)))
    recount = seconds(partial(_check_by_recount, rig, *paths.values()))
    for (name, (*new, late)), target in zip(again.items(), (200, 30), strict=True):
        detail = f"the slowest of 7 takes {max(new) * 1000:.0f} ms, and the recount {recount:.1f} s"
        yield Figure(
            f"{name}, after 100 new events, times faster", recount / max(new), detail, at_least=target
        )
        yield Figure(f"{name}, after 100 late events all over the month", recount / late, f"{late:.1f} s")
        taken, peak = first[name]
        yield Figure(
            f"{name}, the first read, times a recount", taken / recount, f"{taken:.1f} s", at_most=1.5
        )
        yield Figure(f"{name}, the first read's peak memory in MB", peak, at_most=512)


def _check_by_recount(rig: Rig, by_model: str, distinct: str) -> None:
    tokens, users = Counter[object](), set()
    for page in rig.engine.store.pages(Table.EVENTS):
        for content in filter(None, (event_from(item).content for item in page)):
            tokens[content.record["model"]] += int(str(content.record["tokens"]))
            users.add(content.record["user"])
    assert {each["key"]["model"]: each["total"] for each in rig.call("GET", by_model)["data"]} == tokens
    assert rig.call("GET", distinct)["total"] == len(users)


def _in_a_new_process(folder: Path, path: str) -> list[float]:
    command = [sys.executable, "-m", __name__, str(folder), path]
    return list(json.loads(subprocess.check_output(command, text=True).splitlines()[-1]))


def _first_read(folder: Path, path: str) -> tuple[float, float]:
    call, began = Rig(folder_engine(folder, SystemClock())).prepared("GET", path), time.perf_counter()
    while call(may_wait=True)["statusCode"] == 503:
        pass
    return time.perf_counter() - began, peak_mb(getpid())


def _with_measures(rig: Rig) -> str:
    blocks = {
        "entity": "call",
        "operation": "sum",
        "expression": "ceil((input_tokens + 3 * output_tokens) / 1000)",
    }
    for each in (blocks, {**_USERS, "property": "input_tokens"}):
        rig.call("POST", "/v1/aggregators", each)
    return one_sum(rig)


def _write_units() -> Figure:
    count = 20_000
    without, added = (above_sqlite(LIVE, each, count).written / count for each in (one_sum, _with_measures))
    name = "Write units for live traffic with a unique count and an expression, times those without"
    return Figure(name, added / without, f"{added:.2f} against {without:.2f}", at_most=1.2)


def _thresholds() -> Iterator[Figure]:
    few, many = _threshold_cpu(USERS // 10), _threshold_cpu(USERS)
    for (gap, target), less, more in zip(((1000, 2), (10, None)), few, many, strict=True):
        name = f"The rollup's CPU with a threshold {gap:,} above the count, 100,000 users against 10,000"
        yield Figure(name, more / less, f"{more:.2f} against {less:.2f} ms an event", at_most=target)


def _threshold_cpu(users: int) -> list[float]:
    """Known users come back, three events to a stream batch, so the count stays where it is."""
    clock = FakeClock(iso(START + _FILLED))
    rig, found = Rig(sqlite_engine(":memory:", clock)), []
    aggregator = rig.call("POST", "/v1/aggregators", _USERS)["id"]
    _fill(rig, 2 * users, users)
    for gap, batches in ((1000, 1000), (10, 100)):
        rig.call("PUT", f"/v1/aggregators/{aggregator}", {"thresholds": [{"threshold_value": users + gap}]})
        rig.stack.drain()
        spent = 0.0
        for _ in range(batches):
            clock.sleep(SECOND // 4)
            rig.call(
                "POST", "/v1/events/batch", [_event(clock.now(), _DICE.randrange(users)) for _ in range(3)]
            )
            spent += seconds(partial(rig.roll_up, rig.take_records()), time.process_time)
        found.append(spent * 1000 / (3 * batches))
    return found


if __name__ == "__main__":
    print(json.dumps(_first_read(Path(sys.argv[1]), sys.argv[2])))
