"""Judging thresholds before and after each change, and when a total may have moved without one."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

from meterline.base.clock import DAY
from meterline.base.storage import Store
from meterline.base.values.calendar import Span
from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import iso, parse
from meterline.base.values.numbers import ZERO, plain
from meterline.base.webhooks.outbox import message
from meterline.metering.aggregators import Aggregator, Threshold
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.accounts import Account
from meterline.metering.events import Content
from meterline.metering.meters.builds import queueing_build
from meterline.metering.meters.groups import MAX_VALUES, TooWide
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.series.totals import StillBuilding
from meterline.metering.series.wide import StillFolding
from meterline.metering.thresholds.headroom import Count, Headroom
from meterline.metering.thresholds.marks import Mark, read_mark
from meterline.metering.thresholds.schema import ThresholdCrossed

LOOK_BACK = 45 * DAY
"""How far back a review goes for crossings that nobody saw happen."""

_TOO_MANY = Decimal(MAX_VALUES + 1)


@dataclass(frozen=True)
class _Watch:
    aggregator: Aggregator
    account: Account
    period: Span

    def total(self, ledger: Ledger) -> Decimal:
        aggregator = self.aggregator
        try:
            return aggregator.total(ledger.state(self.account, aggregator.meter, self.counted))
        except TooWide:  # which is above every threshold
            return _TOO_MANY

    @property
    def counted(self) -> Span:
        return self.aggregator.counted_in(self.period)

    @property
    def count_name(self) -> str:
        return f"{self.aggregator.id} {self.aggregator.updated_at} {self.counted.start}"

    def values(self, ledger: Ledger) -> int:
        """Of a unique count, with repeats."""
        return int(ledger.state(self.account, self.aggregator.meter.kept, self.counted).value)

    def values_in(self, versions: Iterable[Content | None]) -> int:
        ours = (each for each in versions if each and each.customer in self.account.names)
        meter = self.aggregator.meter.kept
        return sum(int(meter.measure(each).value) for each in ours if self.counted.holds(each.timestamp))

    @property
    def inherited(self) -> "_Watch":
        """Of the names alone that a deleted customer had."""
        account = self.account
        return replace(self, account=account.without(set(account.names) - set(account.inherited_names)))

    @property
    def name(self) -> tuple[str, str, Span]:
        return self.aggregator.id, self.account.id, self.counted


class ThresholdWatcher:
    """The rollup's observer for the aggregators of one event type that have thresholds."""

    def __init__(self, store: Store, registry: Registry) -> None:
        self._store = store
        self._registry = registry

    @cached_property
    def aggregators(self) -> list[Aggregator]:
        registry = self._registry
        if not registry.value.watched:
            return []
        found = AGGREGATORS.find_many(self._store, registry.workspace, registry.value.watched)
        return [each.value for each in found.values() if each.value.entity == registry.event_type]

    @cached_property
    def _since(self) -> dict[str, int]:
        return {each.id: parse(each.updated_at) for each in self.aggregators}

    def wants(self, change: Change) -> bool:
        return bool(self.aggregators) and not change.event.replayed

    @contextmanager
    def around(self, ledger: Ledger, change: Change) -> Iterator[None]:
        now = self._store.clock.now()
        watches = {
            watch.name: watch
            for each in self.aggregators
            for series, row in change.rows
            if (
                watch := _Watch(
                    each,
                    ledger.accounts[series.customer],
                    each.period_at(now if each.type == "licensed" else row.timestamp),
                )
            )
        }
        # A total that is not built yet is passed over. The backfill reviews it when it is.
        before = {}
        for watch in watches.values():
            try:
                if not (watch.aggregator.meter.is_wide and self._is_far_off(ledger, watch, change)):
                    before[watch.name] = watch.total(ledger)
            except StillBuilding:
                # No review goes back to this period, and the meter has only been wound back.
                is_past = watch.period.end <= max(self._since[watch.aggregator.id], now - LOOK_BACK)
                if is_past and ledger.can_build and not self._registry.value.is_building(watch.aggregator.id):
                    raise
            except StillFolding:
                if ledger.can_build:
                    raise
                self._review_later(ledger, watch.account.names[0])
        yield
        for name, total in before.items():
            with suppress(StillBuilding):
                self._judge(ledger, watches[name], total, watches[name].total(ledger))
                self._note_count(ledger, watches[name])

    def _is_far_off(self, ledger: Ledger, watch: _Watch, change: Change) -> bool:
        """Whether a unique count surely stays on one side of each threshold."""
        aggregator = watch.aggregator
        if ledger.has_read(watch.account, aggregator.meter, watch.counted):
            return False
        headroom, touched = self._headroom(ledger, watch.account), ledger.touched(change)
        added = watch.values_in(each for each in touched if each is change.event.content)
        taken, count = watch.values_in(touched) - added, headroom.counts.get(watch.count_name, Count())
        low, high = map(Decimal, count.bounds(watch.values(ledger), added, taken))
        if any(each.holds(low) != each.holds(high) for each in aggregator.thresholds):
            return False
        if taken and count.at:
            headroom.counts[watch.count_name] = count._replace(taken=count.taken + taken)
            ledger.extra[headroom.key] = headroom.saving()
        return True

    def _headroom(self, ledger: Ledger, account: Account) -> Headroom:
        if (name := ("headroom", account.id)) not in ledger.notes:
            registry = self._registry
            ledger.notes[name] = Headroom(self._store, registry.workspace, registry.event_type, account)
        headroom: Headroom = ledger.notes[name]
        return headroom

    def _note_count(self, ledger: Ledger, watch: _Watch) -> None:
        if watch.aggregator.meter.is_wide:
            headroom, now = self._headroom(ledger, watch.account), self._store.clock.now()
            headroom.counts[watch.count_name] = Count(int(watch.total(ledger)), watch.values(ledger), 0, now)
            ledger.extra[headroom.key] = headroom.saving()

    def instead(self, ledger: Ledger, change: Change) -> None:
        """The backfill function tries again, apart from the counting."""
        for series, _ in change.rows if self._registry.value.watched else ():
            self._review_later(ledger, series.customer)

    def _review_later(self, ledger: Ledger, customer: str) -> None:
        registry = self._registry
        if (name := ("review", customer)) not in ledger.notes:
            write = queueing_build(self._store.clock.now(), registry.workspace, registry.event_type, customer)
            ledger.notes[name] = write
            ledger.extra[write.key] = write

    def committed(self, change: Change) -> None:
        pass

    def review(self, aggregator: Aggregator, ledger: Ledger, account: Account) -> None:
        """Announce what holds already, in the periods that have run since the aggregator was saved."""
        now = self._store.clock.now()
        instant = (
            now
            if aggregator.type == "licensed"
            else min(max(self._since[aggregator.id], now - LOOK_BACK), now)
        )
        watches = []
        while instant <= now:
            watches.append(_Watch(aggregator, account, aggregator.period_at(instant)))
            instant = watches[-1].period.end
        ledger.read(account, [(aggregator.meter.kept, each.counted) for each in watches])
        for watch in watches:
            self._judge(ledger, watch, total := watch.total(ledger), total)
        if aggregator.meter.is_wide:  # events may have changed while a name was elsewhere
            headroom = self._headroom(ledger, account)
            headroom.counts = {
                name: each for name, each in headroom.counts.items() if not name.startswith(aggregator.id)
            }
            self._note_count(ledger, watches[-1])

    def _judge(self, ledger: Ledger, watch: _Watch, before: Decimal, after: Decimal) -> None:
        aggregator = watch.aggregator
        # In a period that ended before the aggregator was saved, only a change can be a crossing.
        live = watch.period.end > self._since[aggregator.id]
        for threshold in aggregator.thresholds:
            holds = threshold.holds(after)
            # Without a mark, usage is taken to have started from zero. `lt` holds there, which is no news.
            held = threshold.holds(before) and (threshold.holds(ZERO) or not live)
            if aggregator.type == "metered" and (held or not holds):
                continue
            mark, name = self._mark(ledger, watch), _name_of(threshold)
            # A deleted customer's mark covers usage that is over already, but not a crossing of today.
            inherits = mark.inherited.get(name) != mark.reached.get(name) and threshold.holds(before)
            known = (
                mark.inherited
                if inherits and threshold.holds(watch.inherited.total(ledger))
                else mark.reached
            )
            announced = known.get(name, held)
            if holds != announced or holds != mark.reached.get(name, held):
                mark.reached[name] = mark.inherited[name] = holds
                ledger.extra[mark.key] = mark.saving(self._store.clock.now())
            if holds and not announced:
                self._announce(ledger, watch, threshold, after)

    def _mark(self, ledger: Ledger, watch: _Watch) -> Mark:
        if watch.name not in ledger.notes:
            aggregator_id, _, span = watch.name
            workspace = self._registry.workspace
            ledger.notes[watch.name] = read_mark(self._store, workspace, watch.account, aggregator_id, span)
        mark: Mark = ledger.notes[watch.name]
        return mark

    def _announce(self, ledger: Ledger, watch: _Watch, threshold: Threshold, total: Decimal) -> None:
        data = ThresholdCrossed(
            aggregator_id=watch.aggregator.id,
            customer_id=watch.account.id,
            external_id=watch.account.external_id,
            threshold=threshold,
            total=None if watch.aggregator.meter.is_wide and total >= _TOO_MANY else total,
            period_start=iso(watch.period.start),
            period_end=iso(watch.period.end),
        ).model_dump()
        ledger.messages.append(message("aggregator.threshold_crossed", self._store.clock.now(), data=data))


def _name_of(threshold: Threshold) -> str:
    """A limit that is raised is a new one to reach."""
    return fingerprint(
        threshold.id or "", threshold.comparison_operator, plain(threshold.threshold_value), length=12
    )
