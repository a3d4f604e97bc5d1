"""What runs in a worker's process: the real handlers on the real engine, with faults beneath it.

As on Lambda, it takes one invocation at a time, and remembers nothing that it needs after a kill.
"""

import json
import os
import random
import signal
import threading
import traceback
from dataclasses import dataclass

import boto3
from botocore.exceptions import ReadTimeoutError

from meterline.base.clock import SystemClock
from meterline.base.runtime import Runtime, collect_garbage_less_often
from meterline.base.storage import dynamodb
from meterline_cli.local.gateway import Gateway
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template
from meterline_cli.local.throttle import Throttle
from tests.support import safeguards

API = "api"

# Loaded before processes fork from here, so that a restart costs next to nothing.
FUNCTIONS = {each.name: each for each in template().functions.values() if each.handler}
_SESSION = boto3.Session("test", "test", region_name="us-east-1")
_SESSION.client("dynamodb", endpoint_url="http://127.0.0.1")  # reads the service's model, and calls nothing


class ShiftedClock(SystemClock):
    def __init__(self, shift=0):
        self.shift = shift

    def now(self):
        return super().now() + self.shift


@dataclass(frozen=True)
class Pause:
    """Before a call of this operation whose request holds this text, once so many have gone through."""

    operation: str
    text: str = ""
    after: int = 0


@dataclass(frozen=True)
class Invocation:
    function: str
    event: object
    shift: int = 0
    """Of the clock."""
    seed: int = 0
    loss: float = 0
    """The share of storage calls that take effect, but whose reply is lost."""
    dies_after: int | None = None
    """So many storage calls."""
    pauses_at: Pause | None = None


class _Sandbox:
    def __init__(self, pipe, endpoint, tables):
        self._pipe, self._lock, self._clock = pipe, threading.RLock(), ShiftedClock()
        client = dynamodb.client(_SESSION, endpoint)
        client.meta.events.register("before-send.dynamodb.*", self._before_call)
        client.meta.events.register("after-call.dynamodb.*", self._after_call)
        store = dynamodb.DynamoStore(client, tables, self._clock)
        self._runtime = Runtime(store, queue=self, allow_loopback=True, deployed=True)
        self._gateway = Gateway(self._runtime, Throttle(store, 0, 0))

    def run(self, invocation):
        self._invocation, self._calls, self._matches = invocation, 0, 0
        self._random, self._clock.shift = random.Random(invocation.seed), invocation.shift
        try:
            if invocation.function == API:
                reply = self._gateway.handle(invocation.event)
            else:
                # Through JSON, as Lambda passes it.
                event = json.loads(json.dumps(invocation.event))
                reply = invoke(FUNCTIONS[invocation.function], event, self._runtime)
        except Exception:
            self._tell("raised", traceback.format_exc())
        else:
            self._tell("returned", reply)

    def send(self, body, delay):
        """As the delivery queue."""
        self._tell("queued", (body, delay))

    def _tell(self, kind, value=None):
        with self._lock:
            self._pipe.send((kind, value))

    def _before_call(self, request, event_name, **_):
        pause = self._invocation.pauses_at
        if pause and event_name.endswith(f".{pause.operation}") and pause.text.encode() in request.body:
            with self._lock:
                if self._matches == pause.after:
                    self._tell("paused")
                    self._pipe.recv()
                self._matches += 1

    def _after_call(self, model, **_):
        with self._lock:
            self._calls += 1
            if self._calls == self._invocation.dies_after:
                self._tell("dying")
                os.kill(os.getpid(), signal.SIGKILL)
            if self._random.random() < self._invocation.loss:
                self._tell("lost", model.name)
                raise ReadTimeoutError(endpoint_url="")


def serve(pipe, endpoint, tables, log, without):
    """`without` names a safeguard to remove."""
    output = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(output, stream)
    collect_garbage_less_often()
    if without:
        safeguards.REMOVALS[without]().start()
    sandbox = _Sandbox(pipe, endpoint, tables)
    while True:
        try:
            invocation = pipe.recv()
        except EOFError:
            return
        sandbox.run(invocation)
