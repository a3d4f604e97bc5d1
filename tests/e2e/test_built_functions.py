"""Each built function, with only its layer, on its sample: `sam local invoke` without the container."""

import json

import pytest

from meterline.base.auth import Scope
from meterline.base.clock import SystemClock
from meterline.base.storage import commit
from meterline.metering.customers import repository as customers
from meterline_cli import key_admin, workspace_admin
from meterline_cli.local.engines import dynamodb_engine
from meterline_cli.local.template import ROOT, template
from tests.support.isolated import run_isolated
from tests.support.samples import succeeded

INVOKE = """
import app, json, sys
print(json.dumps(app.handler(json.load(sys.stdin), context)))
"""


@pytest.fixture(scope="module")
def variables(emulator):
    store = dynamodb_engine(emulator.url, SystemClock()).store
    key_admin.register(store, workspace_admin.default(store).name, "demo-key", [Scope.ADMIN])
    commit(store, lambda: customers.creating(store, "default", customers.CustomerFields(external_id="acme")))
    given = json.loads((ROOT / "events/env.json").read_text())["Parameters"]
    assert given.keys() <= template().source["Globals"]["Function"]["Environment"]["Variables"].keys()
    return {**given, "DYNAMODB_ENDPOINT": emulator.url}


@pytest.mark.parametrize("name", template().functions)
def test_a_built_function_succeeds_on_its_sample(built, variables, name):
    sample = (ROOT / f"events/{template().functions[name].name}.json").read_text()
    assert succeeded(run_isolated(built, name, INVOKE, variables, sample))


def test_the_layer_holds_bytecode_and_both_processors_but_not_the_command(built):
    site = built / "CoreLayer/python"
    assert len(list(site.glob("pydantic_core/*.so"))) == 2
    assert list(site.glob("meterline/__pycache__/*.cpython-313.pyc"))
    assert not list(built.rglob("meterline_cli"))
