"""A draft together with customers' running totals, for whatever has to commit with a change."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar, cast

from meterline.base.storage import Key, Store, Write
from meterline.base.values.calendar import Span
from meterline.base.webhooks.outbox import Message, posting
from meterline.metering.customers.accounts import Account
from meterline.metering.events import Content
from meterline.metering.meters import Meter, State
from meterline.metering.meters.groups import MAX_VALUES, TooWide
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.draft import Draft
from meterline.metering.rollup.history import skipped_over
from meterline.metering.rollup.transaction import Transaction
from meterline.metering.series import Row, Series, is_newer
from meterline.metering.series.totals import Totals
from meterline.metering.series.wide import StillFolding

T = TypeVar("T")


def series_of(registry: Registry, names: Iterable[str]) -> list[Series]:
    return [Series(registry.workspace, registry.event_type, name) for name in names]


class Ledger:
    def __init__(
        self, store: Store, registry: Registry, changes: Sequence[Change], accounts: Mapping[str, Account]
    ) -> None:
        """The commit depends on every series of `accounts`, so totals read here still hold when it lands."""
        self.waiting = {(each.event.identity.record_id, each.event.revision) for each in changes}
        """The record ids and revisions that are yet to be applied."""
        rows: dict[Series, list[tuple[Row, int]]] = defaultdict(list)
        for change in changes:
            for series, row in change.rows:
                rows[series].append((row, change.event.written))
        names = {name for account in accounts.values() for name in account.names}
        self.transaction = Transaction(store, registry, {*rows, *series_of(registry, names)})
        self._drafts = self.transaction.drafts
        only_adds = all(len(each.rows) == 1 for each in changes)
        for series, some in rows.items():
            self._drafts[series.customer].expect(some)
            self._drafts[series.customer].only_adds = only_adds
        self._store = store
        self.accounts = accounts
        self.extra: dict[Key, Write] = {}
        """Further writes for the same transaction."""
        self.messages: list[Message] = []
        self.can_build = False
        """Whether the commit will be tried again, after a build, if a total is not ready."""
        self.keeps_past = bool(self.transaction.registry.value.keeps_past)
        self._notes: dict[Hashable, Any] = {}
        self._running: dict[tuple[str, str, Span], tuple[Account, Meter, State]] = {}
        self._refused: dict[Hashable, Exception] = {}

    def touched(self, change: Change) -> list[Content]:
        """The counted versions that the change would take away, and then the one that it would add."""
        taken, added = [], []
        for series, row in change.rows:
            if is_newer(row, stored := self._drafts[series.customer].stored(row.place)):
                taken += [stored.content] if stored and stored.content else []
                added += [row.content] if row.content else []
        return taken + added

    def apply(self, change: Change) -> None:
        self.waiting.discard((change.event.identity.record_id, change.event.revision))
        for series, row in change.rows:
            if is_newer(row, stored := self._drafts[series.customer].stored(row.place)):
                if stored and self.keeps_past:
                    self.add(skipped_over(change, stored))
                self._drafts[series.customer].put(row, change.event.written)
                self._follow(series, row, stored.content if stored else None)

    def drafts_of(self, account: Account) -> list[Draft]:
        self.transaction.refold()
        return [self._drafts[name] for name in account.names]

    def writes(self, at_any_cost: bool = False, reserved: int = 0) -> list[Write]:
        return self.transaction.writes(self.take_extra(), at_any_cost, reserved)

    def add(self, writes: Iterable[Write]) -> None:
        self.extra |= {each.key: each for each in writes}

    def noted(self, name: Hashable, read: Callable[[], T]) -> T:
        """What an observer has read once for this ledger, and need not read again."""
        if name not in self._notes:
            self._notes[name] = read()
        return cast(T, self._notes[name])

    def take_extra(self) -> list[Write]:
        """All but the drafts' writes. What observers have read is out of date once these are stored."""
        workspace, now = self.transaction.registry.workspace, self._store.clock.now()
        writes = [*self.extra.values(), *posting(workspace, self.messages, now)]
        self.extra, self.messages, self._notes = {}, [], {}
        return writes

    def is_full(self, more: int = 0) -> bool:
        return self.transaction.is_full(len(self.extra) + len(self.messages) // 50 + 1 + more)

    def read(self, account: Account, wanted: Iterable[tuple[Meter, Span]]) -> None:
        """Fetch in one pass the states that are about to be asked for."""
        missing = [
            (meter, span) for meter, span in wanted if (account.id, meter.id, span) not in self._running
        ]
        if not missing:
            return
        # Distinct values that could not be read for one change are not tried again for the next.
        if (name := (account.id, *((meter.id, span) for meter, span in missing))) in self._refused:
            raise self._refused[name]
        if any(meter.is_unique_count for meter, _ in missing):
            self._let_values_go()
        try:
            totals = Totals(self.drafts_of(account), missing)
            for meter, span in missing:
                self._running[account.id, meter.id, span] = account, meter, totals.state(meter, span)
        except (TooWide, StillFolding) as error:
            self._refused[name] = error.with_traceback(None)
            raise

    def _let_values_go(self) -> None:
        """Before more are read, as twenty unique counts at their limit fit no function's memory."""
        held = {key: state.value for key, (_, _, state) in self._running.items() if state.distinct}
        if sum(held.values()) > MAX_VALUES:
            for key in held:
                del self._running[key]

    def has_read(self, account: Account, meter: Meter, span: Span) -> bool:
        return (account.id, meter.id, span) in self._running

    def state(self, account: Account, meter: Meter, span: Span) -> State:
        """As it stands after the changes applied so far."""
        if (key := (account.id, meter.id, span)) not in self._running:
            self.read(account, [(meter, span)])
        return self._running[key][2]

    def _follow(self, series: Series, row: Row, before: Content | None) -> None:
        for key, (account, meter, state) in list(self._running.items()):
            if series.customer in account.names and key[2].holds(row.timestamp):
                grown = meter.merge(state, meter.measure(row.content)) if row.content else state
                rest = meter.remove(grown, meter.measure(before)) if before else grown
                if rest is None:
                    del self._running[key]
                else:
                    self._running[key] = account, meter, rest
