"""CPU, memory and cold start, on ministack."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any

from botocore.config import Config

from benchmarks import Figure, traffic
from benchmarks.rig import CALLER, Rig, generated
from meterline.base.storage import Table
from meterline.base.storage.dynamodb import DynamoStore
from meterline.base.values.instants import parse
from meterline_cli.local.gateway import HttpRequest
from tests.support.emulator import Ministack, sam_build
from tests.support.isolated import run_isolated

EVENTS = 5000

_TIMED = """
import json, time
event = json.load(sys.stdin)
began = time.perf_counter()
{}
print(time.perf_counter() - began)
"""
_BARE_START = """
from aws_lambda_powertools.event_handler import APIGatewayRestResolver
from pydantic import BaseModel
import boto3
boto3.client("dynamodb")
"""
# A refused event makes the client and builds the validators, but waits for no network.
_OUR_START = "import app\nassert app.handler(event, context)['statusCode'] == 400"
_PEAK = """
import app, json, re
assert app.handler(json.load(sys.stdin), context)["statusCode"] == 201
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


def seconds(work: Callable[[], object], timer: Callable[[], float] = time.perf_counter) -> float:
    began = timer()
    work()
    return timer() - began


def run() -> Iterator[Figure]:
    built = sam_build()
    with Ministack(enforce_iam=False) as emulator:
        yield from _rates(emulator)
        yield from _one_event(emulator)
        yield from _built(emulator, built)


def _tables(rig: Rig) -> dict[Table, str]:
    assert isinstance(rig.engine.store, DynamoStore)
    return dict(rig.engine.store.tables)


def _put(client: Any, table: str, event: dict[str, Any]) -> None:
    """The obvious implementation."""
    at = {"N": str(event["timestamp"])}
    item = {"pk": {"S": str(event["record"]["id"])}, "sk": {"S": "call"}, "ts": at, "customer": {"S": "acme"}}
    client.put_item(
        TableName=table,
        Item={**item, "record": {"S": json.dumps(event["record"])}},
        ConditionExpression="attribute_not_exists(pk) OR ts <= :at",
        ExpressionAttributeValues={":at": at},
    )


def _rates(emulator: Any) -> Iterator[Figure]:
    events = [generated(number) for number in range(EVENTS)]
    client = emulator.client("dynamodb", config=Config(max_pool_connections=16))

    def baseline(table: str) -> None:
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(partial(_put, client, table), events))

    def cpu(work: Callable[[], object]) -> float:
        return seconds(work, time.process_time)

    spread = [each for _, each in traffic.events(traffic.BATCHED, parse("2025-01-01"), 2 * EVENTS)]
    ratios: dict[tuple[str, int | None], list[tuple[float, float]]] = defaultdict(list)
    for _ in range(3):
        base = cpu(partial(baseline, _tables(Rig.on(emulator.url))[Table.EVENTS]))
        rig = Rig.on(emulator.url)
        send = rig.prepared("POST", "/v1/events/batch", events)
        ratios["A batch of 5000 new events", 10].append((base, cpu(send)))
        ratios["The same batch resent", 10].append((base, cpu(send)))
        ratios["The rollup draining them", 10].append((base, cpu(partial(rig.roll_up, rig.take_records()))))
        assert rig.counted() == EVENTS
    for batch in (spread[:EVENTS], spread[EVENTS:]):  # the first gives most customers their series
        rig.call("POST", "/v1/events/batch", batch)
        taken = cpu(partial(rig.roll_up, rig.take_records()))
    ratios["The rollup draining 5000 of 1,000 customers", None].append((base, taken))
    for (name, target), runs in ratios.items():
        base, ours = min(runs, key=lambda run: run[0] / run[1])
        detail = f"{ours / EVENTS * 1e6:,.0f} against {base / EVENTS * 1e6:,.0f} µs for each"
        yield Figure(f"{name}, times less CPU than the baseline", base / ours, detail, at_least=target)


def _one_event(emulator: Any) -> Iterator[Figure]:
    rig, client, calls = Rig.on(emulator.url), emulator.client("dynamodb"), []
    assert isinstance(rig.engine.store, DynamoStore)
    rig.engine.store.client.meta.events.register("before-send", lambda **_: calls.append(1))
    table, ours, bare = _tables(Rig.on(emulator.url))[Table.EVENTS], [], []
    for event in map(generated, range(1000)):
        ours.append(seconds(rig.prepared("POST", "/v1/events", event), time.process_time))
        bare.append(seconds(partial(_put, client, table, event), time.process_time))
    yield Figure("One event, DynamoDB calls", len(calls) / 1000, at_most=1)
    detail = f"{median(ours) * 1000:.2f} against {median(bare) * 1000:.2f} ms"
    yield Figure("One event, CPU, times a bare boto3 call", median(ours) / median(bare), detail, at_most=1.5)


def _built(emulator: Any, built: Any) -> Iterator[Figure]:
    rig = Rig.on(emulator.url)
    variables = {f"{table.name}_TABLE": name for table, name in _tables(rig).items()}

    def isolated(function: str, code: str, path: str, body: object) -> float:
        request = HttpRequest("POST", path, {}, json.dumps(body).encode())
        event = json.dumps(rig.stack.gateway.proxy_event(request, CALLER)[1])
        return float(
            run_isolated(built, function, code, {**variables, "DYNAMODB_ENDPOINT": emulator.url}, event)
        )

    peak = isolated(
        "BatchFunction", _PEAK, "/v1/events/batch", [generated(number) for number in range(EVENTS)]
    )
    yield Figure("A batch of 5000, peak memory in MB", peak / 1024, "the built function", at_most=256)
    starts = [
        [
            isolated("IngestFunction", _TIMED.format(code), "/v1/events", {})
            for code in (_OUR_START, _BARE_START)
        ]
        for _ in range(21)
    ]
    ours, bare = (median(each) for each in zip(*starts, strict=True))
    detail = f"{ours * 1000:.0f} against {bare * 1000:.0f} ms"
    yield Figure("Cold start of ingest, times the bare imports", ours / bare, detail, at_most=1.25)
