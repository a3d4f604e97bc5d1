"""Write units and the ingest function's cold start beside the last release's, each in its own processes."""

import compileall
import json
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks import Figure
from meterline.base.storage import Table
from tests.support.releases import ROOT, SECOND, checked_out, environment_of

EVENTS = 20_000
STARTS = 41

_UNITS = f"""
import json
from benchmarks.cost import _RUNS, above_sqlite
units = {{traffic.name: above_sqlite(traffic, set_up, {EVENTS}).written for traffic, set_up, _ in _RUNS}}
print(json.dumps(units))
"""
# A refused event makes the client and builds the validators, but waits for no network.
_START = """
import json, time, types
event = json.load(open("events/ingest.json")) | {"body": "{}", "isBase64Encoded": False}
context = types.SimpleNamespace(get_remaining_time_in_millis=lambda: 28_000)
began = time.perf_counter()
from functions.ingest import app
assert app.handler(event, context)["statusCode"] == 400
print(time.perf_counter() - began)
"""


def run() -> Iterator[Figure]:
    with checked_out(SECOND) as released:
        with ThreadPoolExecutor() as pool:  # nothing here is timed
            then, now = pool.map(lambda checkout: _printed(checkout, _UNITS), (released, ROOT))
        for name in now:
            detail = f"{now[name]:,} against {then[name]:,}"
            yield Figure(
                f"Write units, {name}, times the last release's", now[name] / then[name], detail, at_most=1.05
            )
        for checkout in (released, ROOT):  # as the layer is, when it is built
            compileall.compile_dir(checkout / "layers", quiet=1)
        # They take turns, so that both meet the same noise.
        rounds = [[_printed(each, _START) for each in (released, ROOT)] for _ in range(STARTS)]
    then, now = map(median, zip(*rounds, strict=True))
    detail = f"{now * 1000:.0f} against {then * 1000:.0f} ms"
    yield Figure("Cold start of ingest, times the last release's", now / then, detail, at_most=1.05)


def _printed(checkout: Path, code: str) -> Any:
    tables = {f"{each.name}_TABLE": each.name for each in Table}
    env = environment_of(checkout) | tables | {"DYNAMODB_ENDPOINT": "http://127.0.0.1:4566"}
    text = subprocess.check_output([sys.executable, "-c", code], cwd=checkout, env=env, text=True)
    return json.loads(text.splitlines()[-1])
