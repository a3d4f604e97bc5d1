"""Noticing work that nobody takes up. A trigger that has stopped publishes no lag, so the schedule looks."""

from collections.abc import Iterable

from meterline.base.clock import HOUR, MINUTE
from meterline.base.errors import Unavailable
from meterline.base.storage import Store
from meterline.base.telemetry import emit_metrics, log_failure, logger
from meterline.base.values.ids import made_at
from meterline.base.webhooks import outbox
from meterline.billing.migrations.repository import MIGRATION_JOBS
from meterline.metering.deletions import DELETION_JOBS
from meterline.metering.deletions.lapsing import LAPSE_JOBS
from meterline.metering.meters.builds import BUILDS

_MESSAGE_TIME = 15 * MINUTE
_JOB_TIME = 6 * HOUR


def check_stalls(store: Store) -> None:
    now = store.clock.now()
    try:
        _check("a webhook message", now - _MESSAGE_TIME, (each.value.id for each in outbox.waiting(store)))
        _check("an aggregator's build", now - _JOB_TIME, (each.value.id for each in BUILDS.all(store)))
        _check(
            "a migration", now - _JOB_TIME, (each.value.migration_id for each in MIGRATION_JOBS.all(store))
        )
        _check("a deletion", now - _JOB_TIME, (each.value.match.id for each in DELETION_JOBS.all(store)))
        _check("lapsing holds", now - _JOB_TIME, (each.value.id for each in LAPSE_JOBS.all(store)))
    except Unavailable:
        return  # the next run looks again
    except Exception as error:  # closing does not depend on it
        log_failure("Waiting work could not be looked at; run meterline audit", error)
        emit_metrics(WorkOverdue=1)


def _check(what: str, overdue_before: int, ids: Iterable[str]) -> None:
    if any(made_at(each) < overdue_before for each in ids):
        logger.warning("Work is overdue; run meterline doctor", extra={"work": what})
        emit_metrics(WorkOverdue=1)
