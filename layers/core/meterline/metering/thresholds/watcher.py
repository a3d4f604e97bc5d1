"""Judging thresholds before and after each change, and when a total may have moved without one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from functools import lru_cache

from meterline.base.clock import DAY
from meterline.base.storage import Store
from meterline.base.values.instants import parse
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.accounts import Account
from meterline.metering.meters.builds import queueing_build
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.wide import StillFolding
from meterline.metering.thresholds.crossings import judge
from meterline.metering.thresholds.headroom import is_far_off, note_count
from meterline.metering.thresholds.watches import Watch

LOOK_BACK = 45 * DAY
"""How far back a review goes for crossings that nobody saw happen."""

_instant = lru_cache(maxsize=256)(parse)


class ThresholdWatcher:
    """The rollup's observer for the aggregators of one event type that have thresholds."""

    def __init__(self, store: Store, registry: Registry) -> None:
        self._store = store
        self._registry = registry
        self._readings: list[list[Aggregator]] = []

    @property
    def aggregators(self) -> list[Aggregator]:
        """A batch's threads may each read them, around a change. All go by the reading that ended first."""
        if not self._readings:
            self._readings.append(self._read_aggregators())
        return self._readings[0]

    def _read_aggregators(self) -> list[Aggregator]:
        registry = self._registry
        if not registry.value.watched:
            return []
        found = AGGREGATORS.find_many(self._store, registry.workspace, registry.value.watched)
        return [each.value for each in found.values() if each.value.entity == registry.event_type]

    def wants(self, change: Change) -> bool:
        return bool(self.aggregators) and not change.event.replayed

    @contextmanager
    def around(self, ledger: Ledger, change: Change) -> Iterator[None]:
        before = [(each, self._total_before(ledger, each, change)) for each in self._watches(ledger, change)]
        yield
        for watch, total in before:
            if total is not None:
                with suppress(StillBuilding):
                    judge(ledger, watch, total, watch.total(ledger))
                    note_count(ledger, watch)

    def instead(self, ledger: Ledger, change: Change) -> None:
        """Judging has failed, so the event is counted now, and a job reviews the thresholds later."""
        for series, _ in change.rows if self._registry.value.watched else ():
            self._review_later(ledger, series.customer)

    def committed(self, change: Change) -> None:
        pass

    def review(self, aggregator: Aggregator, ledger: Ledger, account: Account) -> None:
        """Announce what holds already, in the periods that have run since the aggregator was saved."""
        now, watches = self._store.clock.now(), list[Watch]()
        instant = now if aggregator.type == "licensed" else min(self._reviewed_from(aggregator), now)
        while instant <= now:
            watches.append(self._watch(aggregator, account, instant))
            instant = watches[-1].period.end
        ledger.read(account, [(aggregator.meter.kept, each.counted) for each in watches])
        for watch in watches:
            judge(ledger, watch, total := watch.total(ledger), total)
        note_count(
            ledger, watches[-1], forget_others=True
        )  # events may have changed while a name was elsewhere

    def _watch(self, aggregator: Aggregator, account: Account, instant: int) -> Watch:
        period = aggregator.period_at(instant)
        return Watch(self._store, aggregator, account, period, _instant(aggregator.updated_at))

    def _watches(self, ledger: Ledger, change: Change) -> Iterable[Watch]:
        """For the place that the event leaves and the one that it takes, which may be in the same period."""
        now = self._store.clock.now()
        watches = (
            self._watch(
                each, ledger.accounts[series.customer], now if each.type == "licensed" else row.timestamp
            )
            for each in self.aggregators
            for series, row in change.rows
        )
        return {each.name: each for each in watches}.values()

    def _total_before(self, ledger: Ledger, watch: Watch, change: Change) -> Decimal | None:
        """None if it need not be judged now. Raises if the commit has to wait for it."""
        aggregator = watch.aggregator
        try:
            return None if is_far_off(ledger, watch, change) else watch.total(ledger)
        except StillBuilding:
            # The backfill reviews it once it is built, but not in old periods. So there the commit waits,
            # unless the meter is new and the wait would be long.
            is_old = watch.period.end <= self._reviewed_from(aggregator)
            if is_old and ledger.can_build and not self._registry.value.is_building(aggregator.id):
                raise
        except StillFolding:
            if ledger.can_build:
                raise
            self._review_later(ledger, watch.account.names[0])
        return None

    def _reviewed_from(self, aggregator: Aggregator) -> int:
        return max(_instant(aggregator.updated_at), self._store.clock.now() - LOOK_BACK)

    def _review_later(self, ledger: Ledger, customer: str) -> None:
        series = self._registry.workspace, self._registry.event_type, customer
        ledger.add(
            [ledger.noted(("review", customer), lambda: queueing_build(self._store.clock.now(), *series))]
        )
