"""Keeps usage up to date from the Events table's stream."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.runtime import runtime_of
from meterline.base.storage.streams import resume_from
from meterline.billing.ingest.rollups import rollups_of_a_batch
from meterline.metering.deletions.wakeups import after_counting, unerased
from meterline.metering.rollup.stream import consume


def handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    runtime = runtime_of(context)
    return resume_from(
        consume(
            runtime.store, event["Records"], rollups_of_a_batch(), after_counting, runtime.deployed, unerased
        )
    )
