"""Running the `meterline` command, as a user would."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from tests.support.client import Client
from tests.support.logged_errors import follow

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "meterline_cli"]


def meterline(*arguments, status=0, env=None, command=COMMAND):
    done = subprocess.run(
        [*command, *map(str, arguments)], capture_output=True, text=True, env={**os.environ, **(env or {})}
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def signed_in(url, key):
    return {"METERLINE_URL": url, "METERLINE_API_KEY": key}


def connect(url, key, **headers):
    headers = {"Authorization": f"Bearer {key}", **headers}
    return Client(httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False))


class Server:
    """`meterline serve` on a free port."""

    def __init__(self, data, *options, key="test-key", command=COMMAND, cwd=None):
        self.data, self.key = data, key
        self._log = tempfile.NamedTemporaryFile("w+")  # noqa: SIM115 - lives as long as the process
        follow(self._log.name)
        options = ["--port", "0", "--data", data, *(["--api-key", key] if key else []), *options]
        self.process = subprocess.Popen(
            [*command, "serve", *map(str, options)], stdout=self._log, stderr=subprocess.STDOUT, cwd=cwd
        )
        deadline = time.monotonic() + 60
        while not (found := re.search(r"running at (\S+)\n", self.output)):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise AssertionError(f"The server did not start:\n{self.output}")
            time.sleep(0.02)
        self.url = found[1]
        self.api = connect(self.url, key)
        self.api.get("/health")

    @property
    def output(self):
        return Path(self._log.name).read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
