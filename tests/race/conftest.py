import os
import random
import secrets

import pytest

pytest.register_assert_rewrite("tests.race.checks", "tests.race.callers")

from tests.race.cluster import Cluster  # noqa: E402
from tests.race.dynamodb_local import dynamodb_local  # noqa: E402

SEED = int(os.environ.get("METERLINE_SEED") or random.randrange(10**9))


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"METERLINE_SEED={SEED} repeats these requests, though not their timing")


@pytest.fixture(scope="session")
def endpoint(tmp_path_factory):
    with dynamodb_local(tmp_path_factory.mktemp("dynamodb")) as url:
        yield url


@pytest.fixture
def prefix():
    """Of the names of one test's tables."""
    return f"race-{secrets.token_hex(4)}"


@pytest.fixture
def cluster(endpoint, prefix, tmp_path):
    running = Cluster(endpoint, prefix, tmp_path, SEED)
    yield running
    running.stop()
