"""Paging through events, and exporting them."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import Figure
from benchmarks.rig import Rig, generated
from benchmarks.speed import seconds
from meterline.base.clock import SystemClock
from meterline.base.storage import chunks
from meterline_cli.local.engines import folder_engine, sqlite_engine
from tests.support.processes import Server, meterline, signed_in
from tests.support.proxy import Proxy

PAGED = 10_000
EXPORTED = 100_000


def run() -> Iterator[Figure]:
    for customers in (1, 1000):
        rigs = [
            _loaded(Rig(sqlite_engine(":memory:", SystemClock())), PAGED, step, customers)
            for step in (0, 400)
        ]
        rounds = [[seconds(partial(_page_through, rig)) for rig in rigs] for _ in range(3)]
        dated, spread = max(rounds, key=lambda each: each[0] / each[1])
        name = f"Paging date-only events of {customers:,} customer{'s' * (customers > 1)}, times spread ones"
        yield Figure(name, dated / spread, f"{dated:.1f} against {spread:.1f} s", at_most=2)
    yield _export()


def _loaded(rig: Rig, count: int, step: int, customers: int) -> Rig:
    for batch in chunks([generated(number, step, f"c{number % customers}") for number in range(count)], 5000):
        rig.call("POST", "/v1/events/batch", batch)
    rig.stack.drain()
    return rig


def _page_through(rig: Rig) -> None:
    seen, cursor = 0, ""
    while seen < PAGED:
        page = rig.call("GET", f"/v1/events?event_type=call&take=100{cursor}")
        seen, cursor = seen + len(page["data"]), f"&cursor={page['next_cursor']}"


def _export() -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        _loaded(Rig(folder_engine(Path(folder), SystemClock())), EXPORTED, 400, 1000)
        requests: list[str] = []
        with (
            Server(folder) as server,
            Proxy(server.url, intercept=lambda method, _: requests.append(method)) as proxy,
        ):
            path, environment = Path(folder, "events.jsonl"), signed_in(proxy.url, server.key)
            taken = seconds(lambda: meterline("export", "--output", path, env=environment))
        assert len(path.read_text().splitlines()) == EXPORTED
    return Figure("Exporting 100,000 events, requests", len(requests), f"{taken:.0f} s", at_most=50)
