"""Builds new meters over past events, and runs deletions. A job written to the Control table wakes it."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.runtime import runtime_of
from meterline.base.storage.streams import in_order
from meterline.billing.rating.counting import review_thresholds
from meterline.billing.rating.erasing import erase_calculations
from meterline.metering.deletions import JOB_PREFIX, work
from meterline.metering.rollup import backfill


def handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    store = runtime_of(context).store

    def run(job: str) -> None:
        if job.startswith(JOB_PREFIX):
            work.run(store, job, erase_calculations)
        else:
            backfill.run(store, job, review_thresholds)

    return in_order(event["Records"], run)
