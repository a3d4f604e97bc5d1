"""Logs and metrics. Neither ever holds a record or a secret."""

import os
import traceback

from aws_lambda_powertools import Logger
from aws_lambda_powertools.metrics import EphemeralMetrics

logger = Logger(service="meterline")


def log_failure(message: str, error: BaseException, **facts: object) -> None:
    """Log where an error arose, but not its text, which may quote the data that caused it."""
    frames = [f"{frame.filename}:{frame.lineno}" for frame in traceback.extract_tb(error.__traceback__)]
    reply = getattr(error, "response", None)
    code = reply.get("Error", {}).get("Code") if isinstance(reply, dict) else None
    logger.error(message, extra={"error": type(error).__name__, "code": code, "at": frames[-8:], **facts})


def emit_metrics(**counts: int) -> None:
    """Publish CloudWatch metrics, by way of the log. The local stack has nowhere to send them."""
    if not (stack := os.environ.get("STACK_NAME")):
        return
    metrics = EphemeralMetrics(namespace="Meterline", service=stack)
    for name, value in counts.items():
        metrics.add_metric(name, "Count", value)
    metrics.flush_metrics()
