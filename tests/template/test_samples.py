import json

import pytest

from meterline.base.auth import Scope
from meterline_cli import key_admin
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import ROOT, template
from tests.support.samples import succeeded


@pytest.mark.parametrize("function", template().functions.values(), ids=lambda function: function.name)
def test_each_function_succeeds_on_its_sample(stack, function):
    key_admin.register(stack.store, "default", "demo-key", [Scope.ADMIN])
    stack.api.customer()
    sample = json.loads((ROOT / f"events/{function.name}.json").read_text())
    assert succeeded(invoke(function, sample, stack.stack.runtime))
