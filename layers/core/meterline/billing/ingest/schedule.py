"""Looking at balances when a grant begins or expires, which no event tells of."""

from collections.abc import Generator
from contextlib import suppress

from meterline.base.auth import workspaces
from meterline.base.clock import MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.jobs.turns import Task
from meterline.base.storage import Store
from meterline.base.telemetry import log_failure
from meterline.billing.credits.alerts import review
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.accounts import account_of
from meterline.metering.rollup.repairs import is_sealed

RUN_TIME = 3 * MINUTE
"""The rest of the function's time is for statements."""
CUSTOMER_TIME = 30 * SECOND


def tasks(store: Store) -> list[Task]:
    """One for each workspace. What is left waits for the next run."""
    now, store = store.clock.now(), store.within(RUN_TIME)
    with suppress(Unavailable):
        if is_sealed(store) is not False:
            return [_look_at_all(store, each.name, now) for each in workspaces.every(store)]
    return []


def _look_at_all(store: Store, workspace: str, now: int) -> Task:
    def look(customer: str) -> Generator[None, None, int | None]:
        yield from ()  # it takes one step
        try:
            review(store.within(CUSTOMER_TIME), workspace, account_of(store, workspace, customer))
        except Exception as error:
            log_failure("A balance could not be looked at", error, customer=customer)
            return now
        return None

    with suppress(Unavailable):
        yield from CREDITS.attend_to(store, workspace, now, look)
