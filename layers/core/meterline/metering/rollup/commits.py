"""Applying changes to usage.

A row counts only if its revision is above the stored one (`ledger`), and totals move by the difference.
So applying a change twice, or changes in any order, comes to the same totals. The steps:

1. Record the versions that are replaced, if the event type has seats.
2. If the changes are only new events that nothing observes, append them to the tail.
3. Otherwise take the customer's lease, and commit as many at a time as fit. `commit_plan` plans each commit.
4. Follow up: what the observers and credits do once a change is counted.

Changes that fail are tried in halves. One that fails alone is tried without its observers, and then given up.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Store, Write, chunks
from meterline.metering.customers.accounts import Account, account_of, accounts_of
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup import history
from meterline.metering.rollup.appending import appended
from meterline.metering.rollup.backfill import build, empty_tail
from meterline.metering.rollup.backlog import BacklogFull, Deferral
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.catch_up import CatchUp
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.commit_plan import CommitPlan, TooSlow
from meterline.metering.rollup.lease import Lease
from meterline.metering.rollup.ledger import Ledger, series_of
from meterline.metering.rollup.observers import Observer, Observers, report_excused
from meterline.metering.rollup.repairs import with_overtaken
from meterline.metering.rollup.transaction import TooMuch
from meterline.metering.rollup.waves import by_time
from meterline.metering.series.layouts import LAYOUTS
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.wide import StillFolding

BUSY = 64
"""From this many changes on, a lease costs less than one lost race."""

BUILD_TIME = 30 * SECOND
"""What a batch may spend on work that a price needs and the backfill has not done. Other events wait."""

_FIRST_LIMIT = 500

FollowUp = Callable[[Store, Registry, Sequence[Change]], None]


class Rollup:
    """For one event type and one batch: settings are read once, and not again."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        observers: Sequence[Observer],
        follow_up: FollowUp | None = None,
        budget: Budget | None = None,
    ) -> None:
        """`follow_up` is given the changes once they are counted, at least once."""
        self._store, self._registry, self._budget = store, registry, budget
        self._observers, self._follow_up = Observers(observers), follow_up
        self._build_until: int | None = None

    def apply(self, changes: Sequence[Change]) -> dict[Change, Exception]:
        """Apply changes that mostly concern one series. Returns those that would fail for ever, and why."""
        waiting, given_up = [changes], {}
        while waiting:
            some = waiting.pop()
            error = self._try_steps(some, self._observers)
            if error and len(some) > 1:
                waiting += reversed(chunks(some, 1 if isinstance(error, TooSlow) else (len(some) + 1) // 2))
            elif error and (cause := self._try_without_observers(some, error)):
                given_up[some[0]] = cause
        return given_up

    def catch_up(self, name: str, until: int) -> bool:
        """Work off a customer's backlog. Returns whether nothing is left."""
        return CatchUp(self._store, self._registry, self._observers, name).run(until)

    def review(self, name: str, look: Callable[[Ledger, Account], None]) -> bool:
        """Commit whatever `look` makes of a customer's usage as it stands. False if a backlog comes first."""
        account = account_of(self._store, self._registry.workspace, name)

        def plan() -> tuple[list[Write], bool]:
            ledger = Ledger(self._store, self._registry, [], {name: account})
            if (deferral := Deferral(self._store, ledger)).is_behind:
                return [], False
            look(ledger, account)
            ledger.add(deferral.unless_behind())
            return ledger.writes(at_any_cost=True), True

        with Lease(self._store, series_of(self._registry, [account.id])[0], busy=False) as lease:
            try:
                return lease.commit(plan)
            except StillBuilding:
                self._build({name: account}, self._store)
                return lease.commit(plan)

    def is_outdated(self) -> bool:
        """Whether thresholds have changed since this rollup read them."""
        current = Registry(self._store, self._registry.workspace, self._registry.event_type)
        return current.value.watched != self._registry.value.watched

    def _try_steps(self, changes: Sequence[Change], observers: Observers | None) -> Exception | None:
        """Returns its error, but raises storage trouble, which will pass. With None it leaves out step 4."""
        try:
            self._commit_all(changes, observers or Observers())
            if observers:
                self._conclude(changes)
        except Unavailable:
            raise
        except Exception as error:
            return error
        return None

    def _try_without_observers(self, alone: Sequence[Change], error: Exception) -> Exception | None:
        """Tries each fallback. If all fail, it only counts the change, and leaves the rest to the audit."""
        for fallback in self._observers.fallbacks():
            if not self._try_steps(alone, fallback):
                report_excused(error)
                return None
        return self._try_steps(alone, None) or error

    def _commit_all(self, changes: Sequence[Change], observers: Observers) -> None:
        store, registry = self._store, self._registry
        if registry.value.keeps_past:
            history.record(store, changes)
        changes = with_overtaken(store, registry, changes)
        # Once a price has been put off, no change may go past the backlog that it waits in.
        wants_all = registry.value.puts_off_prices and observers.present
        names = _names_in([each for each in changes if wants_all or observers.want(each)])
        may_append = LAYOUTS[registry.value.format].has_tail and not (names or observers.excused)
        if may_append and appended(store, changes):
            return
        accounts = accounts_of(store, registry.workspace, names) if names else {}
        name = changes[0].rows[-1][0].customer
        # All names of a customer share a lease, as their commits then depend on one another.
        (leased,) = series_of(registry, [accounts[name].id if name in accounts else name])
        # Prices and crossings go by the order of arrival. Without them, any order will do.
        waiting, limit = list(changes if accounts else by_time(changes)), _FIRST_LIMIT
        with Lease(store, leased, busy=len(changes) >= BUSY) as lease:
            while waiting:
                some = waiting[:limit]
                observed = {name: accounts[name] for name in _names_in(some) & accounts.keys()}
                plan = CommitPlan(store, self._registry, self._budget, some, observers, observed)
                try:
                    taken = self._commit(lease, plan)
                    limit = min(taken + taken // 2 + 1, 2 * _FIRST_LIMIT)
                except TooMuch:
                    taken = self._commit_alone(lease, plan) if len(some) == 1 else 0
                    limit = max(len(some) // 2, 1)
                del waiting[:taken]

    def _commit(self, lease: Lease, plan: CommitPlan) -> int:
        """Clears away what an observer has to wait for. Returns how many changes the commit took."""
        while True:
            try:
                taken, assumed_empty = lease.commit(plan)
                break
            except StillBuilding:
                self._briefly(partial(self._build, plan.accounts))
                plan.can_build = False
            except StillFolding:  # each try goes on from the last
                plan.can_build = self._store.clock.now() < self._building_until()
            except BacklogFull:  # other events wait now, or else these would go without their prices
                if self._store.clock.now() >= self._building_until():
                    raise
                self._briefly(partial(self._work_off, plan.accounts))
            finally:
                self._registry = plan.registry
        # The plan took another name of the customer to have no events, and now it has. So commit again:
        # totals stay as they are, and thresholds see those of both names.
        if assumed_empty and self._store.get_many(each.head_key for each in assumed_empty):
            lease.commit(replace(plan, changes=plan.changes[:taken], at_any_cost=True, can_build=False))
        return taken

    def _commit_alone(self, lease: Lease, plan: CommitPlan) -> int:
        for series, _ in plan.changes[0].rows:
            lease.commit(partial(empty_tail, self._store, self._registry, series))
        return self._commit(lease, replace(plan, at_any_cost=True, can_build=True))

    def _conclude(self, changes: Sequence[Change]) -> None:
        if self._registry.value.keeps_past:
            history.note_changes(self._store, changes)
        for change in changes:
            self._observers.committed(change)
        if self._follow_up:
            self._follow_up(self._store, self._registry, changes)

    def _build(self, accounts: Mapping[str, Account], store: Store) -> None:
        for account in accounts.values():
            for series in series_of(self._registry, account.names):
                build(store, series)

    def _work_off(self, accounts: Mapping[str, Account], store: Store) -> None:
        for name in accounts:
            CatchUp(store, self._registry, self._observers, name).run(self._building_until())

    def _building_until(self) -> int:
        self._build_until = self._build_until or self._store.clock.now() + BUILD_TIME
        return self._build_until

    def _briefly(self, work: Callable[[Store], None]) -> None:
        until = self._building_until()
        try:
            work(self._store.until(min(until, self._store.deadline or until)))
        except Unavailable:
            if self._store.clock.now() < until:
                raise


def _names_in(changes: Sequence[Change]) -> set[str]:
    return {series.customer for change in changes for series, _ in change.rows}
