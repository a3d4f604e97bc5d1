"""Working off a customer's backlog.

Its changes are taken back in a draft that is never stored, and applied again in their order, this time with
the observers. So a price or a crossing is what it would have been at once. What the observers write commits
with the change's leaving the backlog, and so happens once.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import ConditionFailed, Delete, Put, Store, Stored, Write, retrying, size_of
from meterline.base.storage.room import make_room
from meterline.metering.customers.accounts import Account, account_of, accounts_of
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.backfill import build
from meterline.metering.rollup.backlog import ENTRIES, Backlog, Counted, Entry, backlogs_of, entry_key
from meterline.metering.rollup.lease import CONTENDED, Lease
from meterline.metering.rollup.ledger import Ledger, series_of
from meterline.metering.rollup.observers import Observers, report_excused
from meterline.metering.series import BUILT, is_newer
from meterline.metering.series.checked_reads import VERIFIED_FOR, Torn
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.whole_reads import read_snapshots

STEP_TIME = SECOND
_STEP_WRITES = 30
"""One more change, with all that it can cross, still fits the transaction."""
_STEP_BYTES = 1_000_000
_CHANGE_BYTES = 4096
_TEXT_BYTES = 16
"""About what a change takes in memory, and each character of its records."""


class _Due(NamedTuple):
    entry: str
    left: int
    """Of the entry's changes, with this one."""
    counted: Counted


class _Failed(Exception):
    """An observer, at a change for which another way is left to try."""


class CatchUp:
    def __init__(self, store: Store, registry: Registry, observers: Observers, name: str) -> None:
        self._store, self._registry, self._name = store, registry, name
        self._entries: dict[str, Entry] = {}
        self._accounts: dict[str, Account] = {}
        self._due: deque[_Due] = deque()
        self._can_build, self._was_built, self._steps = True, False, 0
        self._ways = [observers, *observers.fallbacks()]
        self._failures: dict[tuple[str, int], list[Exception]] = {}

    def run(self, until: int) -> bool:
        """Takes at least one step. Returns whether nothing is left."""
        store, registry = self._store, self._registry
        account = account_of(store, registry.workspace, self._name)
        while backlogs_of(store, series := series_of(registry, account.names)):
            try:
                retrying(store, partial(self._work, account, until), CONTENDED)
            except _Failed:
                pass
            except StillBuilding:
                self._build()
            if store.clock.now() > until:
                return not backlogs_of(store, series)
        return True

    def _build(self) -> None:
        """A price is only given up if there is nothing to build, twice in a row."""
        every = series_of(self._registry, self._accounts)
        meters = Registry(self._store, self._registry.workspace, self._registry.event_type).value.meters
        heads = (each.head for each in read_snapshots(self._store, every))
        is_built = all(each.cursors == dict.fromkeys(meters, BUILT) for each in heads if each.version)
        self._can_build, self._was_built = not (is_built and self._was_built), is_built
        for series in every:
            build(self._store, series)

    def _work(self, account: Account, until: int, attempt: int) -> None:
        steps, (leased,) = self._steps, series_of(self._registry, [account.id])
        try:
            # The first step reads the totals. Later ones only carry them on, so others need not wait.
            with Lease(self._store, leased, busy=attempt > 0) as lease:
                ledger = lease.commit(lambda: ([], self._begin()))
            while self._due and self._store.clock.now() <= until:
                self._step(ledger)
        except (ConditionFailed, Torn):
            if self._steps == steps:  # a try that has got somewhere is not counted as lost
                raise

    def _begin(self) -> Ledger:
        store, backlogs = self._store, self._load()
        changes = [each.counted.change for each in self._due]
        ledger = Ledger(store, self._registry, changes, self._accounts)
        ledger.can_build, ledger.keeps_past = self._can_build, False
        if not self._due:
            return ledger
        drafts = ledger.transaction.drafts
        for draft in drafts.values():
            draft.is_stored_later = False
            if draft.expected:
                draft.open()
        # Only now is it sure that the drafts hold these changes, and none that joined later.
        store.transact([each.unchanged() for each in list(backlogs.values())[:100]])
        heads = store.get_many(each.series.head_key for each in drafts.values())
        for draft in drafts.values():
            if heads.get(draft.series.head_key, {}).get("version") != draft.head.version:
                raise Torn
        for due in reversed(self._due):
            store.check_deadline()
            self._take_back(ledger, due)
        self._step(ledger)
        return ledger

    def _load(self) -> dict[str, Stored[Backlog]]:
        """Also the backlogs of the customers that events have moved to or from."""
        store, workspace = self._store, self._registry.workspace
        backlogs: dict[str, Stored[Backlog]] = {}
        self._accounts, names = {}, {self._name}
        while names:
            accounts = accounts_of(store, workspace, names)
            accounts = {name: each for each in accounts.values() for name in each.names} | accounts
            backlogs |= backlogs_of(store, series_of(self._registry, accounts.keys() - self._accounts.keys()))
            self._accounts = accounts | self._accounts
            waiting = {name: each for one in backlogs.values() for name, each in one.value.entries.items()}
            unread = {entry_key(workspace, name): name for name in waiting.keys() - self._entries.keys()}
            sizes = (waiting[name] for name in unread.values())
            make_room(sum(each.changes * _CHANGE_BYTES + each.text * _TEXT_BYTES for each in sizes))
            if len(found := store.get_many(unread)) < len(unread):
                raise Torn
            self._entries |= {unread[key]: ENTRIES.parse(item).value for key, item in found.items()}
            names = {name for each in waiting for name in self._entries[each].names} - self._accounts.keys()
        self._due = deque(
            _Due(name, left, self._entries[name].counted[-left])
            for name in sorted(waiting, key=lambda name: (waiting[name].at, name))
            for left in range(waiting[name].changes, 0, -1)
        )
        return backlogs

    def _take_back(self, ledger: Ledger, due: _Due) -> None:
        for series, row, found in reversed(due.counted.rows):
            draft = ledger.transaction.drafts[series.customer]
            if is_newer(row, stored := draft.stored(row.place)):
                # Half of its transaction, unless that is old: then the row is lost, and it counts anew here.
                if self._entries[due.entry].at + VERIFIED_FOR > self._store.clock.now():
                    raise Torn
            elif stored and found.revision < row.revision == stored.revision:
                draft.put(found, 0)

    def _step(self, ledger: Ledger) -> None:
        done = list(self._observed(ledger))
        drafts = ledger.transaction.drafts.values()
        if any(each.newer_items or each.as_stored().newer_items for each in drafts):
            raise Torn
        self._store.transact([*ledger.take_extra(), *self._leaving(done[0], len(done))])
        self._steps += 1
        for due in done:
            if errors := self._failures.pop((due.entry, due.left), None):
                report_excused(errors[0])

    def _observed(self, ledger: Ledger) -> Iterator[_Due]:
        """Some changes of one entry."""
        enough = self._store.clock.now() + STEP_TIME
        while True:
            self._observe(ledger, due := self._due.popleft())
            yield due
            size = sum(size_of(each.item) for each in ledger.extra.values() if isinstance(each, Put))
            is_full = len(ledger.extra) + len(ledger.messages) // 50 >= _STEP_WRITES or size > _STEP_BYTES
            if due.left == 1 or is_full or self._store.clock.now() > enough:
                return
            # What a delete has to erase must be stored by then.
            following = self._due[0].counted.change.event
            if ledger.extra and following.ever_priced and not following.content:
                return

    def _observe(self, ledger: Ledger, due: _Due) -> None:
        change, errors = due.counted.change, self._failures.get((due.entry, due.left), [])
        observers = self._ways[len(errors)]
        try:
            observers.apply(ledger, change)
            observers.committed(change)
        except Unavailable:
            raise
        except Exception as error:
            if len(errors) + 1 == len(self._ways):
                raise
            self._failures[due.entry, due.left] = [*errors, error]
            raise _Failed from None

    def _leaving(self, first: _Due, done: int) -> Iterator[Write]:
        """The backlogs are read again, as more may have joined them."""
        name, left, names = first.entry, first.left - done, self._entries[first.entry].names
        if len(backlogs := backlogs_of(self._store, series_of(self._registry, names))) < len(names):
            raise Torn
        for stored in backlogs.values():
            entries = dict(stored.value.entries)
            if not (waiting := entries.pop(name, None)) or waiting.changes != first.left:
                raise Torn  # another worker has got there first
            if left:
                entries[name] = waiting.model_copy(update={"changes": left})
            rest = stored.value.model_copy(update={"entries": entries})
            yield stored.replace(rest) if entries else stored.delete()
        if not left:
            yield Delete(entry_key(self._registry.workspace, name))
