"""Write units on ministack, for a public trace and for the worst case."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks import Figure
from benchmarks.rig import Rig, generated
from benchmarks.units import CountingClient, Units
from meterline.base.storage import chunks
from meterline.base.storage.dynamodb import DynamoStore
from tests.support.emulator import Ministack
from tests.support.public_data import FOLDER, azure_trace


def run() -> Iterator[Figure]:
    with Ministack(enforce_iam=False) as emulator:
        yield _lone_events(emulator.url)
        if not FOLDER.is_dir():
            print("The Azure trace is skipped: set METERLINE_TEST_DATA to the folder that holds it.")
            return
        trace = azure_trace()
        alone = _trace(emulator.url, trace, aggregators=1, workers=1)
        for name, (units, detail) in (
            ("1 aggregator", alone),
            ("10 aggregators", _trace(emulator.url, trace, 10, 1)),
        ):
            yield Figure(
                f"Write units for each event of the Azure trace, {name}",
                units,
                detail,
                at_most=5.5,
            )
        units, detail = _trace(emulator.url, trace, aggregators=1, workers=4)
        yield Figure(
            "The same with four workers, times one worker",
            units / alone[0],
            f"{units:.2f} units; {detail}",
            at_most=1.5,
        )


def _counted_rig(url: str, aggregators: int) -> tuple[Rig, Units]:
    rig = Rig.on(url, aggregators)
    assert isinstance(rig.engine.store, DynamoStore)
    rig.engine.store.client = client = CountingClient(rig.engine.store.client)
    return rig, client.units


def _trace(url: str, trace: list[Any], aggregators: int, workers: int) -> tuple[float, str]:
    rig, units = _counted_rig(url, aggregators)
    for batch in chunks(trace, 5000):
        rig.call("POST", "/v1/events/batch", batch)
    records = rig.take_records()
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(rig.roll_up, (records[shard::workers] for shard in range(workers))))
    result = (
        units.written / len(trace),
        f"{units.read / len(trace):.2f} read units; {units.cancelled} cancelled",
    )
    assert rig.counted() == len(trace)
    return result


def _lone_events(url: str) -> Figure:
    rig, units = _counted_rig(url, aggregators=1)
    for number in range(100):
        rig.call("POST", "/v1/events", generated(number, customer=f"c{number}"))
    rig.roll_up(rig.take_records(), size=1)
    detail = f"{units.read / 100:.2f} read units"
    return Figure(
        "Write units for an event alone in its series and batch", units.written / 100, detail, at_most=16
    )
