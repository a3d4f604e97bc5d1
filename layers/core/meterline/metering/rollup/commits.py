"""Applying changes to usage.

A row write counts only if its revision is above the stored one, and deltas are taken from the
stored row. So applying a change twice, or changes in any order, comes to the same totals.

Every commit is bounded in items, bytes and time. What does not fit waits for the next. A change that
fails by itself is counted without its observers, and only then given up. Once the batch's budget is spent,
changes are counted at once and observed later, from the backlog.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Store, Write
from meterline.base.storage.store import OutOfTime
from meterline.base.telemetry import count, log_failure
from meterline.metering.customers.accounts import Account, account_of, accounts_of
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup import history
from meterline.metering.rollup.appending import appended
from meterline.metering.rollup.backfill import build, empty_tail
from meterline.metering.rollup.backlog import BacklogFull, Deferral
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.catch_up import CatchUp
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.event_types import putting_off_prices
from meterline.metering.rollup.lease import Lease
from meterline.metering.rollup.ledger import Ledger, Observer, observe, series_of, ways_to_excuse
from meterline.metering.rollup.repairs import with_overtaken
from meterline.metering.rollup.rewind import keep_within
from meterline.metering.rollup.transaction import TooMuch
from meterline.metering.rollup.waves import by_time
from meterline.metering.series import Series
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.wide import StillFolding

BUSY = 64
"""From this many changes on, a lease costs less than one lost race."""

ENOUGH_TIME = SECOND
"""A commit takes no further change after this. Its slowest is left out, as the rest use what that read."""
COMMIT_TIME = 15 * SECOND
"""For a commit's reads. The rollup's time holds a build and five that run out."""
BUILD_TIME = 30 * SECOND

_FIRST_LIMIT = 500
_BACKLOG_WRITES = 2
"""For each series, the backlog and its job."""

Then = Callable[[Store, Registry, Sequence[Change]], None]
_Plan = tuple[list[Write], tuple[int, list[Series]]]
"""With how many changes it takes, and the series that it takes to be empty."""


class TooSlow(Exception):
    """One commit has outlasted its time, and would again."""


@dataclass(frozen=True)
class _Observed:
    """Who looks on, and who has been excused."""

    observers: Sequence[Observer]
    excused: Sequence[Observer]
    accounts: Mapping[str, Account]


class Rollup:
    """For one event type and one batch: settings are read once, and not again."""

    def __init__(
        self,
        store: Store,
        registry: Registry,
        observers: Sequence[Observer],
        then: Then | None = None,
        budget: Budget | None = None,
    ) -> None:
        """`then` follows the changes once they are counted, at least once."""
        self._then = then
        self._budget = budget
        self._store = store
        self._registry = registry
        self._observers = observers
        self._build_until: int | None = None

    def apply(self, changes: Sequence[Change]) -> dict[Change, Exception]:
        """Apply changes that mostly concern one series. Returns those that would fail for ever, and why."""
        try:
            self._count(changes, self._observers)
            self._conclude(changes)
        except Unavailable:
            raise
        except Exception as error:
            if isinstance(error, TooSlow) and len(changes) > 1:
                return {change: why for each in changes for change, why in self.apply([each]).items()}
            if len(changes) > 1:
                middle = len(changes) // 2
                return self.apply(changes[:middle]) | self.apply(changes[middle:])
            return self._count_with_less(changes[0], error)
        return {}

    def apply_all(self, changes: Sequence[Change]) -> None:
        for error in self.apply(changes).values():
            raise error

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
                self._build(self._store, [account])
                return lease.commit(plan)

    def is_outdated(self) -> bool:
        """Whether thresholds have changed since this rollup read them."""
        current = Registry(self._store, self._registry.workspace, self._registry.event_type)
        return current.value.watched != self._registry.value.watched

    def _count_with_less(self, change: Change, error: Exception) -> dict[Change, Exception]:
        """Counting depends on no observer."""
        for excused in ways_to_excuse(self._observers):
            try:
                self._count([change], [each for each in self._observers if each not in excused], excused)
                self._conclude([change])
            except Unavailable:
                raise
            except Exception:
                continue
            log_failure("An event was counted without its price or its thresholds", error)
            count(RecordsFailed=1)
            return {}
        try:
            self._count([change], ())
        except Unavailable:
            raise
        except Exception as counting_error:
            return {change: counting_error}
        return {change: error}

    def _count(
        self, changes: Sequence[Change], observers: Sequence[Observer], excused: Sequence[Observer] = ()
    ) -> None:
        """In as few transactions as will hold the changes."""
        store, registry = self._store, self._registry
        if registry.value.keeps_past:
            history.record(store, changes)
        changes = with_overtaken(store, registry, changes)
        sees_all = registry.value.puts_off_prices and observers
        watched = (each for each in changes if sees_all or any(one.wants(each) for one in observers))
        names = {series.customer for change in watched for series, _ in change.rows}
        if not (names or excused) and registry.value.format > 1 and appended(store, changes):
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
                touched = {series.customer for change in some for series, _ in change.rows}
                observed = _Observed(
                    observers, excused, {name: accounts[name] for name in touched & accounts.keys()}
                )
                try:
                    done = self._commit(lease, some, observed)
                except TooMuch:
                    limit = len(some) // 2
                    done = 0 if limit else self._commit_alone(lease, some[0], observed)
                    limit = max(limit, 1)
                else:
                    limit = min(done + done // 2 + 1, 2 * _FIRST_LIMIT)
                del waiting[:done]

    def _commit(
        self, lease: Lease, changes: Sequence[Change], observed: _Observed, at_any_cost: bool = False
    ) -> int:
        """Returns how many of the changes it took."""
        plan = partial(self._plan, changes, observed, at_any_cost)
        can_build = True
        while True:
            try:
                done, unseen = lease.commit(partial(plan, can_build=can_build))
                break
            except StillBuilding:
                self._briefly(partial(self._build, accounts=observed.accounts.values()))
                can_build = False
            except StillFolding:  # each try goes on from the last
                can_build = self._store.clock.now() < self._building_until()
            except BacklogFull:
                if self._store.clock.now() >= self._building_until():
                    raise
                # Other events wait now, or else these would go without their prices.
                self._briefly(partial(self._work_off, observed.accounts))
        # Another name's first event came in between. Applying them again changes no total, but judges it.
        if unseen and self._store.get_many(each.head_key for each in unseen):
            lease.commit(partial(self._plan, changes[:done], observed, True, can_build=False))
        return done

    def _commit_alone(self, lease: Lease, change: Change, observed: _Observed) -> int:
        for series, _ in change.rows:
            lease.commit(partial(empty_tail, self._store, self._registry, series))
        return self._commit(lease, [change], observed, at_any_cost=True)

    def _conclude(self, changes: Sequence[Change]) -> None:
        if self._registry.value.keeps_past:
            history.note_changes(self._store, changes)
        for change in changes:
            for observer in self._observers:
                observer.committed(change)
        if self._then:
            self._then(self._store, self._registry, changes)

    def _build(self, store: Store, accounts: Iterable[Account]) -> None:
        for account in accounts:
            for series in series_of(self._registry, account.names):
                build(store, series)

    def _building_until(self) -> int:
        self._build_until = self._build_until or self._store.clock.now() + BUILD_TIME
        return self._build_until

    def _work_off(self, names: Iterable[str], store: Store) -> None:
        for name in names:
            CatchUp(store, self._registry, self._observers, name).run(self._building_until())

    def _briefly(self, work: Callable[[Store], None]) -> None:
        """For what a price needs and the backfill has not done. Other events wait, so only for so long."""
        clock = self._store.clock
        until = self._building_until()
        try:
            work(self._store.until(min(until, self._store.deadline or until)))
        except Unavailable:
            if clock.now() < until:
                raise

    def _plan(
        self, changes: Sequence[Change], observed: _Observed, at_any_cost: bool, can_build: bool
    ) -> _Plan:
        store, budget = self._store.within(COMMIT_TIME), self._budget
        attempt = partial(self._attempt, changes, observed, at_any_cost, can_build)
        try:
            if not (budget and observed.accounts):
                return attempt(store, defers=False)
            if budget.has_time:
                try:
                    return attempt(budget.limiting(store), defers=False)
                except (OutOfTime, StillFolding):
                    budget.use_up()
                except StillBuilding:
                    pass
            if any(each.event.pricing for each in changes):
                self._registry = putting_off_prices(store, self._registry)
            return attempt(store, defers=True)
        except OutOfTime:
            self._store.check_deadline()
            raise TooSlow from None

    def _attempt(
        self,
        changes: Sequence[Change],
        observed: _Observed,
        at_any_cost: bool,
        can_build: bool,
        store: Store,
        defers: bool,
    ) -> _Plan:
        ledger, budget = Ledger(store, self._registry, changes, observed.accounts), self._budget
        ledger.can_build = can_build
        drafts = ledger.transaction.drafts.values()
        for draft in drafts:
            draft.before_measuring = partial(keep_within, budget) if budget else None
        deferral = Deferral(store, ledger) if observed.accounts else None
        if not deferral:
            apply = partial(observe, ledger, observers=(), excused=observed.excused)
            done = _apply_some(store, changes, apply, ledger.is_full)
        elif (defers or deferral.is_behind) and not observed.excused:
            more = _BACKLOG_WRITES * len(drafts)
            done = _apply_some(
                store, changes, deferral.apply, lambda: deferral.is_full or ledger.is_full(more)
            )
            ledger.add(deferral.writes())
        else:
            apply = partial(observe, ledger, observers=observed.observers, excused=observed.excused)
            with budget.spending() if budget else nullcontext(lambda: True) as has_time:
                done = _apply_some(
                    store, changes, apply, lambda: ledger.is_full(len(drafts)) or not has_time()
                )
            ledger.add(() if deferral.is_behind else deferral.unless_behind())
        return ledger.writes(at_any_cost), (done, ledger.transaction.unseen)


def _apply_some(
    store: Store, changes: Sequence[Change], apply: Callable[[Change], None], is_full: Callable[[], bool]
) -> int:
    """Returns how many, which is at least one."""
    began = now = store.clock.now()
    slowest = 0
    for done, change in enumerate(changes, 1):
        apply(change)
        before, now = now, store.clock.now()
        slowest = max(slowest, now - before)
        if done < len(changes) and (is_full() or now - began - slowest > ENOUGH_TIME):
            break
    return done
