"""Builds new meters over past events, runs deletions and migrations, and lets holds lapse. A job wakes it."""

from functools import partial
from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.base.jobs.runner import run_jobs
from meterline.base.runtime import runtime_of
from meterline.billing.ingest.rollups import review_thresholds
from meterline.billing.migrations import work as migrations
from meterline.billing.migrations.repository import MIGRATION_JOBS
from meterline.billing.rating.erasing import erase_calculations
from meterline.metering.deletions import DELETION_JOBS, lapsing, work
from meterline.metering.meters.builds import BUILDS
from meterline.metering.rollup import backfill


def handler(event: dict[str, Any], context: LambdaContext) -> dict[str, Any]:
    return run_jobs(
        runtime_of(context).store,
        event["Records"],
        [
            (BUILDS, partial(backfill.shift, after_build=review_thresholds)),
            (DELETION_JOBS, partial(work.shift, erase_copies=erase_calculations)),
            (MIGRATION_JOBS, migrations.shift),
            (lapsing.LAPSE_JOBS, lapsing.shift),
        ],
    )
