"""The memory of `meterline import` for 1,000,000 rows against 100,000."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import Figure
from benchmarks.scale import SIZES, growth
from tests.support.processes import COMMAND, Server, signed_in

# The process reports on itself: the peak that a parent is told of includes the parent's own.
_REPORTING = """
import atexit, re
from meterline_cli.main import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def run() -> Iterator[Figure]:
    small, large = map(_peak_mb, SIZES)
    yield growth("Import, peak memory", small, large, "MB", 1.5)


def _peak_mb(size: int) -> float:
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder, "data"), "--rate-limit", 0) as server:
        with (path := Path(folder, "rows.csv")).open("w") as file:
            file.write("timestamp,event_type,customer_id,record/id,record/tokens\n")
            file.writelines(f"{1735689600000 + n * 400},call,c{n % 5},r{n},{n % 4000}\n" for n in range(size))
        environment = {**os.environ, **signed_in(server.url, server.key)}
        command = [COMMAND[0], "-c", _REPORTING, "import", path]
        printed = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    assert f"{size:,} events imported" in printed
    return int(printed.split()[-1]) / 1024
