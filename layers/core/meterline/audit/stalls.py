"""Noticing work that nobody takes up. A trigger that has stopped publishes no lag, so the schedule looks."""

from meterline.base.clock import HOUR, MINUTE
from meterline.base.errors import Unavailable
from meterline.base.storage import Store
from meterline.base.telemetry import emit_metrics, log_failure, logger
from meterline.base.values.ids import made_at
from meterline.base.webhooks import outbox
from meterline.metering.deletions import DELETION_JOBS
from meterline.metering.meters.builds import BUILDS

_MESSAGE_TIME = 15 * MINUTE
_JOB_TIME = 6 * HOUR


def check_stalls(store: Store) -> None:
    try:
        _report_overdue(store)
    except Unavailable:
        return  # the next run looks again
    except Exception as error:  # closing does not depend on it
        log_failure("Waiting work could not be looked at; run meterline audit", error)
        emit_metrics(WorkOverdue=1)


def _report_overdue(store: Store) -> None:
    now = store.clock.now()
    waiting = {
        "a webhook message": (_MESSAGE_TIME, (made_at(each.value.id) for each in outbox.waiting(store))),
        "an aggregator's build": (_JOB_TIME, (made_at(each.value.id) for each in BUILDS.all(store))),
        "a deletion": (_JOB_TIME, (made_at(each.value.match.id) for each in DELETION_JOBS.all(store))),
    }
    for what, (limit, times) in waiting.items():
        if any(now - each > limit for each in times):
            logger.warning("Work is overdue; run meterline doctor", extra={"work": what})
            emit_metrics(WorkOverdue=1)
