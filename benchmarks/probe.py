"""Timings of whichever commit is on the path, as JSON. It uses only what the released commit has too."""

import json
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.rig import Rig, SystemClock  # type: ignore[attr-defined]  # its module has moved
from meterline_cli.local.engines import folder_engine
from tests.support.client import eventually
from tests.support.processes import Server

MONTH = "start_date=2025-01-01&end_date=2025-02-01"
OFFSET_MONTH = "start_date=2025-01-01T09:17:31Z&end_date=2025-01-30T09:17:31Z"


def load(folder: Path, events: Sequence[Any]) -> dict[str, float]:
    with Server(folder, "--rate-limit", 0) as server:
        server.api.aggregator(property="input_tokens")
        last = server.api.aggregator(entity="last", property="input_tokens")
        began = time.perf_counter()
        for start in range(0, len(events), 5000):
            server.api.batch(events[start : start + 5000])
        # Asking after one event of another type takes little from the stream, which gets to it last.
        server.api.send({**events[-1], "event_type": "last"})
        eventually(lambda: server.api.usage(last, events[-1]["customer_id"])["count"], 1, seconds=3600)
        taken = time.perf_counter() - began
        eventually(
            lambda: server.api.get("/v1/events", event_type="call", take=0)["meta"]["total"], len(events)
        )
    return {"rate": len(events) / taken}


def milliseconds(rig: Rig, target: str, times: int) -> float:
    call, taken = rig.prepared("GET", target), []
    for _ in range(times):
        began = time.perf_counter()
        call()
        taken.append(time.perf_counter() - began)
    return median(taken) * 1000


def read(folder: Path) -> dict[str, float]:
    rig = Rig(folder_engine(folder, SystemClock()))
    (id,) = (each["id"] for each in rig.call("GET", "/v1/aggregators")["data"] if each["entity"] == "call")
    found = {
        f"{rank} {span}": milliseconds(rig, f"/v1/customers/customer-{rank}/usage/{id}?{span}", 101)
        for rank in (1, 30, 500)
        for span in (MONTH, OFFSET_MONTH)
    }
    by_day = f"/v1/aggregators/{id}/usage/timeseries?group_by=day&{MONTH}"
    return found | {"everyone": milliseconds(rig, by_day, 3)}


if __name__ == "__main__":
    sent = json.load(sys.stdin)
    print(json.dumps(load(Path(sys.argv[1]), sent) if sent else read(Path(sys.argv[1]))))
