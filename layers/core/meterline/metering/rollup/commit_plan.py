"""Planning one commit: how many of the waiting changes it takes, and who looks on.

A commit counts its changes in one of three ways:

- plainly, if no observer wants any of them.
- observed, so that their prices and crossings commit with them.
- deferred, if the batch's budget is spent or the customer has a backlog. They are observed later, from there.

It is bounded in items, bytes and time. What does not fit waits for the next.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from meterline.base.clock import SECOND
from meterline.base.storage import OutOfTime, Planned, Store
from meterline.metering.customers.accounts import Account
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.backlog import Deferral
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.event_types import putting_off_prices
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.rollup.observers import Observers
from meterline.metering.rollup.rewind import keep_within
from meterline.metering.series import Series
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.wide import StillFolding

ENOUGH_TIME = SECOND
"""A commit takes no further change after this. Its slowest is left out, as the rest use what that read."""
COMMIT_TIME = 15 * SECOND
"""For a commit's reads. The rollup's time holds a build and five that run out."""

_BACKLOG_WRITES = 2
"""For each series, the backlog and its job."""


class TooSlow(Exception):
    """One commit has outlasted its time, and would again."""


class Taken(NamedTuple):
    changes: int
    assumed_empty: list[Series]
    """Series that the commit counts on being empty, without a condition."""


@dataclass
class CommitPlan:
    store: Store
    registry: Registry
    budget: Budget | None
    changes: Sequence[Change]
    observers: Observers
    accounts: Mapping[str, Account]
    """Of the names whose changes are observed."""
    at_any_cost: bool = False
    """For a change that is too much for an ordinary commit even by itself."""
    can_build: bool = True
    """Whether it will be planned again, after a build, if a total is not ready."""

    def __call__(self) -> Planned[Taken]:
        store, budget = self.store.within(COMMIT_TIME), self.budget
        try:
            if not (budget and self.accounts):
                return self._plan(store, may_observe=True)
            return self._within(budget, store) or self._put_off(store)
        except OutOfTime:
            self.store.check_deadline()
            raise TooSlow from None

    def _within(self, budget: Budget, store: Store) -> Planned[Taken] | None:
        """None if observing takes more than the budget has."""
        try:
            return self._plan(budget.limiting(store), may_observe=True) if budget.has_time else None
        except (OutOfTime, StillFolding):
            budget.use_up()
        except StillBuilding:
            pass
        return None

    def _put_off(self, store: Store) -> Planned[Taken]:
        if any(each.event.pricing for each in self.changes):
            self.registry = putting_off_prices(store, self.registry)
        return self._plan(store, may_observe=False)

    def _plan(self, store: Store, may_observe: bool) -> Planned[Taken]:
        ledger = Ledger(store, self.registry, self.changes, self.accounts)
        ledger.can_build = self.can_build
        for draft in ledger.transaction.drafts.values():
            draft.before_measuring = partial(keep_within, self.budget) if self.budget else None
        deferral = Deferral(store, ledger) if self.accounts else None
        if not deferral:
            taken = self._take(partial(self.observers._replace(present=()).apply, ledger), ledger.is_full)
        elif self.observers.excused or (may_observe and not deferral.is_behind):
            taken = self._observed(ledger, deferral)
        else:
            taken = self._deferred(ledger, deferral)
        return Planned(ledger.writes(self.at_any_cost), Taken(taken, ledger.transaction.unseen))

    def _observed(self, ledger: Ledger, deferral: Deferral) -> int:
        checks, apply = len(ledger.transaction.drafts), partial(self.observers.apply, ledger)
        with self.budget.spending() if self.budget else nullcontext(lambda: True) as has_time:
            taken = self._take(apply, lambda: ledger.is_full(checks) or not has_time())
        ledger.add(() if deferral.is_behind else deferral.unless_behind())
        return taken

    def _deferred(self, ledger: Ledger, deferral: Deferral) -> int:
        more = _BACKLOG_WRITES * len(ledger.transaction.drafts)
        taken = self._take(deferral.apply, lambda: deferral.is_full or ledger.is_full(more))
        ledger.add(deferral.writes())
        return taken

    def _take(self, apply: Callable[[Change], None], is_full: Callable[[], bool]) -> int:
        """Applies the first changes. Returns how many, which is at least one."""
        began = now = self.store.clock.now()
        slowest = 0
        for taken, change in enumerate(self.changes, 1):
            apply(change)
            before, now = now, self.store.clock.now()
            slowest = max(slowest, now - before)
            if taken < len(self.changes) and (is_full() or now - began - slowest > ENOUGH_TIME):
                break
        return taken
