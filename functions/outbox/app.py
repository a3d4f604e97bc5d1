"""Queues the messages that are written to the outbox. The Control table's stream wakes it."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.runtime import runtime_of
from meterline.base.storage.streams import name_of, work_through
from meterline.base.webhooks.dispatch import dispatch


def handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    runtime = runtime_of(context)
    return work_through(event["Records"], lambda each: dispatch(runtime.store, runtime.queue, name_of(each)))
