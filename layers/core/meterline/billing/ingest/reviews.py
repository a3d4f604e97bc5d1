"""Looking at a customer's balances and limits: after its events are counted, and when time alone moves them.

Of two commits that cross a mark between them, the later sees both. A spend that follows another closely looks
for itself, and the rollup then leaves it out. So a look at a customer who spends always rewrites the guard: a
spend that has not seen the same usage is then made again.
"""

from collections.abc import Generator, Iterable, Sequence
from contextlib import nullcontext, suppress
from functools import partial

from meterline.base.auth.workspaces import Workspace
from meterline.base.clock import DAY, HOUR, MINUTE, SECOND
from meterline.base.errors import NotFound, Unavailable
from meterline.base.jobs.turns import Task
from meterline.base.storage import Delete, Store, Write, commit
from meterline.base.telemetry import log_failure
from meterline.base.values.instants import EARLIEST
from meterline.billing.credits.alerts import Alerts, guarded
from meterline.billing.credits.customer import Credits
from meterline.billing.limits.customer import Limits
from meterline.billing.limits.marks import Marks, entry_key
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.accounts import Account, account_of, accounts_of
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.repairs import is_sealed
from meterline.metering.series.sums import save_sums
from meterline.metering.series.whole_reads import until_whole

RUN_TIME = 3 * MINUTE
"""The rest of the function's time is for statements."""
CUSTOMER_TIME = 30 * SECOND


LOOK_TIME = 2 * SECOND
"""For one customer where there is no budget, before it is left to the schedule."""
_MOST_MESSAGES = 2000
"""Of limits, in one commit."""
SPENDING_TIME = DAY
"""For so long after a spend, the next one looks for itself."""


def has_spent_since(credits: Credits, instant: int) -> bool:
    return bool(credits.guard.last_spend and credits.guard.last_spend.at > instant)


def review(store: Store, workspace: str, account: Account, since: int = EARLIEST) -> None:
    """Usage from `since` on may have changed.

    It looks again after each commit, as usage that it has not seen may have undone what it has noted.
    """
    versions: set[str | None] = set()

    def plan() -> tuple[list[Write], bool]:
        limits = Limits.read(store, workspace, account)
        credits, renewals = limits.credits, []
        versions.add(credits.guard_version)  # once anyone has rewritten it, that is enough
        alerts, marks = Alerts(credits), Marks(limits, _MOST_MESSAGES)
        for standing in map(credits.standing, credits.balances.values()):
            alerts.look_at(standing)
            renewals += standing.draws.renewals()
        marks.look_at_all(since)
        save_sums(store, [*renewals, *limits.renewals()])
        if writes := [*marks.writes(), *alerts.writes(limits=marks.notes())]:
            return writes, True
        if len(versions) == 1 and has_spent_since(credits, credits.now - SPENDING_TIME - HOUR):
            store.write(guarded(credits, credits.guard))
        return [], False

    try:
        while commit(store, partial(until_whole, store, plan)):
            pass
    except NotFound:  # the customer has been deleted
        store.write(Delete(entry_key(workspace, account.id)))


def after_counting(
    store: Store, registry: Registry, changes: Sequence[Change], budget: Budget | None = None
) -> None:
    """Counting does not depend on it."""
    unjudged = (each.rows for each in changes if not (each.event.replayed or each.event.judged))
    rows = [one for each in unjudged for one in each]
    if not (registry.value.drawn_on and rows):
        return
    workspace, since = registry.workspace, min(row.timestamp for _, row in rows)
    for account in set(accounts_of(store, workspace, {series.customer for series, _ in rows}).values()):
        if account.registered and not _looked_at(store, workspace, account, since, budget):
            now = store.clock.now()  # a minute's batches leave one reminder between them
            store.write(CREDITS.reminding(workspace, account.id, now - now % MINUTE))


def _looked_at(store: Store, workspace: str, account: Account, since: int, budget: Budget | None) -> bool:
    if budget and not budget.has_time:
        return False
    try:
        with budget.spending() if budget else nullcontext():
            review(budget.limiting(store) if budget else store.within(LOOK_TIME), workspace, account, since)
    except Unavailable:
        return False
    except Exception as error:
        log_failure("A balance could not be looked at", error, customer=account.id)
        return False
    return True


def tasks(store: Store, workspaces: Iterable[Workspace]) -> list[Task]:
    """One for each workspace. What is left waits for the next run."""
    now, store = store.clock.now(), store.within(RUN_TIME)
    with suppress(Unavailable):
        if is_sealed(store) is not False:
            return [_look_at_all(store, each.name, now) for each in workspaces]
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
