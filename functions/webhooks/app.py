"""Delivers queued messages. A batch's deliveries run side by side, so a slow one holds up no other."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.runtime import runtime_of
from meterline.base.telemetry import log_failure
from meterline.base.webhooks.delivery import deliver
from meterline.base.webhooks.sender import Sender
from meterline.billing.statements.message_data import data_of


def handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    runtime = runtime_of(context)
    send = runtime.send or Sender(runtime.allow_loopback)

    def failure(record: dict[str, Any]) -> dict[str, str] | None:
        try:
            deliver(runtime.store, runtime.queue, send, data_of, record["body"])
        except Exception as error:  # SQS brings it back, and in the end to the dead-letter queue
            log_failure("A delivery could not be worked on", error)
            return {"itemIdentifier": record["messageId"]}
        return None

    with ThreadPoolExecutor(len(event["Records"])) as pool:
        return {"batchItemFailures": list(filter(None, pool.map(failure, event["Records"])))}
