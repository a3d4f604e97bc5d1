"""What a handler works with. Lambda builds it from the environment; the local stack passes its own."""

import gc
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.clock import MILLISECOND, SECOND, SystemClock
from meterline.base.storage import Store, Table, dynamodb
from meterline.base.storage.queues import Queue, SqsQueue

RESERVE = 6 * SECOND
"""Kept back from a function's time: one storage call that times out, and then the reply."""


@dataclass(frozen=True)
class Answer:
    """What came of an HTTP request."""

    status_code: int | None = None
    response: str | None = None
    error: str | None = None


Send = Callable[[str, Mapping[str, str], bytes], Answer]
"""Posts a body with its headers to a URL."""


@dataclass(frozen=True)
class Runtime:
    store: Store
    queue: Queue
    allow_loopback: bool = False
    """Whether webhooks may go to this machine."""
    send: Send | None = None
    """In place of the real HTTP sender."""
    deployed: bool = False
    """Whether Lambda reads the streams. Then a trigger can stop on its own, and a record lasts only a day.
    The local stack's readers stop and start with it, and it keeps a record until it is read."""


def runtime_of(context: LambdaContext) -> Runtime:
    """The runtime for one invocation. Its store stops in time for the handler to answer."""
    runtime: Runtime = getattr(context, "runtime", None) or _from_environment()
    remaining = context.get_remaining_time_in_millis() * MILLISECOND
    return replace(runtime, store=runtime.store.until(runtime.store.clock.now() + remaining - RESERVE))


def collect_garbage_less_often() -> None:
    """A batch makes many objects and few cycles. By default, looking for cycles is a fifth of its time."""
    gc.set_threshold(30_000)


@cache
def _from_environment() -> Runtime:
    collect_garbage_less_often()
    tables = {table: os.environ[f"{table.name}_TABLE"] for table in Table}
    endpoint = os.environ.get("DYNAMODB_ENDPOINT") or None
    return Runtime(
        dynamodb.DynamoStore(dynamodb.client(endpoint=endpoint), tables, SystemClock()),
        SqsQueue(os.environ.get("DELIVERY_QUEUE", "")),
        os.environ.get("ALLOW_LOOPBACK_WEBHOOKS") == "true",
        deployed=not endpoint,
    )
