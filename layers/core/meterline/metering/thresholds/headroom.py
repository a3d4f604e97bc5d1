"""Knowing that a unique count is nowhere near a threshold, without reading its values.

Buckets count how many values events have brought, repeats included. Since the distinct ones were last
counted, their number cannot have risen by more than those brought, nor fallen by more than those taken away.
"""

import json
from decimal import Decimal
from typing import NamedTuple

from meterline.base.clock import DAY, HOUR, SECOND
from meterline.base.storage import EXPIRES, Key, Put, Store, Table, as_read
from meterline.base.values.ids import fingerprint, new_version
from meterline.metering.customers.accounts import Account
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.series.kept_folds import KIND
from meterline.metering.thresholds.watches import Watch

TRUSTED_FOR = HOUR
"""A repair takes values away unseen, which may put a message off for so long."""

_MOST = 100


class Count(NamedTuple):
    """Without one, all the values are taken to be distinct."""

    distinct: int = 0
    values: int = 0
    """As the buckets had it when the distinct ones were counted."""
    taken: int = 0
    at: int = 0

    def bounds(self, values: int, added: int, taken: int) -> tuple[int, int]:
        """On the count before and after a change, given how many values there are before it."""
        brought = values - self.values + self.taken
        return max(self.distinct - self.taken - taken, 0), self.distinct + max(brought, 0) + added


class Headroom:
    """The last counts of one customer and event type, in one item, so that they take little of a commit."""

    def __init__(self, store: Store, workspace: str, event_type: str, account: Account) -> None:
        self.key = Key(Table.USAGE, KIND + fingerprint(workspace, event_type, *account.names), "headroom")
        item, self._now = store.get(self.key), store.clock.now()
        self._version = item["version"] if item else None
        stored = {name: Count(*each) for name, each in json.loads(item["counts"]).items()} if item else {}
        self.counts = {name: each for name, each in stored.items() if each.at + TRUSTED_FOR > self._now}

    def saving(self) -> Put:
        latest = dict(sorted(self.counts.items(), key=lambda each: each[1].at)[-_MOST:])
        item = {"counts": json.dumps(latest), "version": new_version(), EXPIRES: (self._now + DAY) // SECOND}
        return Put(self.key, item, as_read("version", self._version))


def is_far_off(ledger: Ledger, watch: Watch, change: Change) -> bool:
    """Whether a unique count surely stays on one side of each threshold."""
    aggregator = watch.aggregator
    if not aggregator.meter.is_unique_count or ledger.has_read(
        watch.account, aggregator.meter, watch.counted
    ):
        return False
    headroom, touched = _headroom(ledger, watch), ledger.touched(change)
    added = watch.values_in(each for each in touched if each is change.event.content)
    taken, count = watch.values_in(touched) - added, headroom.counts.get(watch.count_name, Count())
    low, high = map(Decimal, count.bounds(watch.values(ledger), added, taken))
    if any(each.holds(low) != each.holds(high) for each in aggregator.thresholds):
        return False
    if taken and count.at:
        headroom.counts[watch.count_name] = count._replace(taken=count.taken + taken)
        ledger.add([headroom.saving()])
    return True


def note_count(ledger: Ledger, watch: Watch, forget_others: bool = False) -> None:
    """After its distinct values have been read, if it is a unique count."""
    if not watch.aggregator.meter.is_unique_count:
        return
    headroom, now = _headroom(ledger, watch), watch.store.clock.now()
    if forget_others:
        counts = headroom.counts.items()
        headroom.counts = {name: each for name, each in counts if not name.startswith(watch.aggregator.id)}
    headroom.counts[watch.count_name] = Count(int(watch.total(ledger)), watch.values(ledger), 0, now)
    ledger.add([headroom.saving()])


def _headroom(ledger: Ledger, watch: Watch) -> Headroom:
    registry, account = ledger.transaction.registry, watch.account
    return ledger.noted(
        ("headroom", account.id),
        lambda: Headroom(watch.store, registry.workspace, registry.event_type, account),
    )
