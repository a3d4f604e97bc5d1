"""The local stack beside the released commit, each in processes of its own."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from statistics import median

from benchmarks import Figure
from benchmarks.traffic import BATCHED, HOT, Sent, events
from meterline.base.clock import DAY
from meterline.base.values.instants import parse
from tests.support.releases import ROOT, checked_out, environment_of

EVENTS = 30_000
_MONTH = replace(BATCHED, name="1,000 customers over a month", gap=30 * DAY // EVENTS)


def run() -> Iterator[Figure]:
    with checked_out() as released, tempfile.TemporaryDirectory() as data:
        for traffic in (HOT, _MONTH):
            sides = [(released, Path(data, traffic.name, "then")), (ROOT, Path(data, traffic.name, "now"))]
            sent = [each for _, each in events(traffic, parse("2025-01-01"), EVENTS)]
            then, now = (_probe(*side, sent) for side in sides)
            yield Figure(
                f"Local stack, events stored and counted a second, {traffic.name}, times the release's",
                now["rate"] / then["rate"],
                f"{now['rate']:,.0f} against {then['rate']:,.0f}",
                at_least=2,
            )
        # They take turns, so that both meet the same noise.
        rounds = [[_probe(*side, []) for side in sides] for _ in range(5)]
    then, now = (
        {name: median(each[name] for each in runs) for name in runs[0]} for runs in zip(*rounds, strict=True)
    )
    worst = max(now.keys() - {"everyone"}, key=lambda name: now[name] / then[name])
    for name, key in (("A customer's month, worst of six", worst), ("A month by day over 1,000", "everyone")):
        detail = f"{now[key]:.1f} against {then[key]:.1f} ms"
        yield Figure(f"{name}, times the release's time", now[key] / then[key], detail, at_most=1.5)


def _probe(checkout: Path, data: Path, sent: list[Sent]) -> dict[str, float]:
    """Without events to send, it times reads."""
    done = subprocess.run(
        [sys.executable, "-P", ROOT / "benchmarks/probe.py", data],
        input=json.dumps(sent),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        cwd=checkout,
        env=environment_of(checkout),
    )
    return dict(json.loads(done.stdout.splitlines()[-1]))
