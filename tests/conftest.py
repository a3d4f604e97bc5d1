import gc
import os
from functools import cache

import pytest
from botocore.loaders import JSONFileLoader
from moto import mock_aws

from meterline_cli.local.engines import dynamodb_engine, sqlite_engine
from tests.support.emulator import Ministack, sam_build
from tests.support.faults import FaultyClient
from tests.support.inprocess import FakeClock, Harness
from tests.support.logged_errors import collecting, unasked

# No test may reach a real account, whatever the machine is signed in to.
for name in [name for name in os.environ if name.startswith("AWS_") and name != "AWS_CA_BUNDLE"]:
    del os.environ[name]
os.environ.update(
    AWS_ACCESS_KEY_ID="test",
    AWS_SECRET_ACCESS_KEY="test",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
)

# Each test on moto makes new clients, which would read AWS's service models again.
_load_model = cache(JSONFileLoader().load_file)
JSONFileLoader.load_file = lambda _, path: _load_model(path)
gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption("--deployed", action="store_true", help="run the black-box tests on ministack")


def pytest_configure(config):
    config.addinivalue_line("markers", "logs(*texts): the test provokes the errors that hold these texts")


def _failing_on_logged_errors(item):
    with collecting() as errors:
        outcome = yield
    if found := unasked(errors, [text for mark in item.iter_markers("logs") for text in mark.args]):
        advice = 'If the test provokes these, mark it with `@pytest.mark.logs("part of the message")`.'
        pytest.fail("\n".join(["Errors were logged:", *found, advice]), pytrace=False)
    return outcome


pytest_runtest_setup = pytest_runtest_call = pytest_runtest_teardown = pytest.hookimpl(wrapper=True)(
    _failing_on_logged_errors
)


@pytest.fixture(scope="session")
def emulator():
    with Ministack() as running:
        yield running


@pytest.fixture(scope="session")
def built():
    return sam_build()


@pytest.fixture(scope="session")
def deployed(emulator, built):
    return emulator.deploy("meterline", built / "template.yaml", "AllowLoopbackWebhooks=true")


@pytest.fixture
def sqlite():
    engine = sqlite_engine(":memory:", FakeClock())
    yield engine
    engine.store.close()


@pytest.fixture
def dynamodb():
    """The template's tables on moto, behind a client that can be told to fail."""
    with mock_aws():
        engine = dynamodb_engine(None, FakeClock(), threads=1)
        engine.store.client = FaultyClient(engine.store.client)
        yield engine


@pytest.fixture(params=["sqlite", "dynamodb"])
def engine(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def stack(engine):
    return Harness(engine)


@pytest.fixture
def api(stack):
    return stack.api


@pytest.fixture
def local(sqlite):
    """Only SQLite: for tests that are too large for moto, or in which storage plays no part."""
    return Harness(sqlite)
