"""Calling a handler as Lambda would."""

from typing import Any

from meterline.base.clock import MILLISECOND, SECOND
from meterline.base.runtime import Runtime
from meterline_cli.local.template import Function


class Context:
    """Lambda's context, with the runtime that a deployed function would build from its environment."""

    def __init__(self, function: Function, runtime: Runtime) -> None:
        self.runtime = runtime
        self._ends = runtime.store.clock.now() + function.timeout * SECOND

    def get_remaining_time_in_millis(self) -> int:
        return (self._ends - self.runtime.store.clock.now()) // MILLISECOND


def invoke(function: Function, event: object, runtime: Runtime) -> Any:
    return function.handler(event, Context(function, runtime))
