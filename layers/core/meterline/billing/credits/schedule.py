"""Looking at balances when a grant begins or expires, which no event tells of."""

from contextlib import suppress
from functools import partial
from itertools import islice

from meterline.base.auth import workspaces
from meterline.base.clock import MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.jobs.reminders import Reminder
from meterline.base.jobs.turns import Task
from meterline.base.storage import ConditionFailed, Store, chunks
from meterline.base.telemetry import log_failure
from meterline.billing.credits.alerts import review
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.accounts import account_of
from meterline.metering.rollup.repairs import is_sealed

RUN_TIME = 3 * MINUTE
"""The rest of the function's time is for statements."""
CUSTOMER_TIME = 30 * SECOND
_AT_ONCE = 32


def tasks(store: Store) -> list[Task]:
    """One for each workspace. What is left waits for the next run."""
    now, store = store.clock.now(), store.within(RUN_TIME)
    with suppress(Unavailable):
        if is_sealed(store) is not False:
            return [_look_at_all(store, each.name, now) for each in workspaces.every(store)]
    return []


def _look_at_all(store: Store, workspace: str, now: int) -> Task:
    with suppress(Unavailable):
        while due := list(islice(CREDITS.due(store, workspace, now), _AT_ONCE)):
            for some in chunks(due, store.threads):
                store.each(partial(_look, store, workspace, now), some)
                yield
            if len(due) < _AT_ONCE:
                return


def _look(store: Store, workspace: str, now: int, reminder: Reminder) -> None:
    try:
        review(store.within(CUSTOMER_TIME), workspace, account_of(store, workspace, reminder.subject))
    except Exception as error:
        log_failure("A balance could not be looked at", error, customer=reminder.subject)
        store.write(CREDITS.reminding(workspace, reminder.subject, now + 1))
    with suppress(ConditionFailed):
        store.write(reminder.delete())
