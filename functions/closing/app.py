"""On a schedule: checks the stream, closes what is due, and looks at credits, limits, holds and jobs."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.audit.stalls import check_stalls
from meterline.base.auth import workspaces
from meterline.base.jobs.turns import take_turns
from meterline.base.runtime import runtime_of
from meterline.billing.ingest import reviews
from meterline.billing.migrations.repository import MIGRATION_JOBS
from meterline.billing.statements import schedule
from meterline.metering.aggregators.renewal import renew_once
from meterline.metering.deletions import DELETION_JOBS, lapsing
from meterline.metering.rollup import upgrade
from meterline.metering.rollup.watch import check_stream


def handler(event: dict[str, Any], context: LambdaContext) -> None:
    runtime = runtime_of(context)
    store = runtime.store
    switch = upgrade.note_deployed(store)
    served = workspaces.every(store)
    lapsing.wake(store, served)
    may_close = check_stream(store, runtime.deployed)
    if runtime.deployed:  # only there can a trigger stop on its own
        check_stalls(store)
    DELETION_JOBS.wake_all(store)
    MIGRATION_JOBS.wake_all(store)
    renew_once(store, switch)
    looks = reviews.tasks(store, served)
    if may_close:
        schedule.run(store, served, beside=looks)
    else:
        take_turns(store, looks)
