"""Knowing that a unique count is nowhere near a threshold, without reading its values.

Buckets count how many values events have brought, repeats included. Since the distinct ones were last
counted, their number cannot have risen by more than those brought, nor fallen by more than those taken away.
"""

import json
from typing import NamedTuple

from meterline.base.clock import DAY, HOUR, SECOND
from meterline.base.storage import EXPIRES, Key, Put, Store, Table, as_read
from meterline.base.values.ids import fingerprint, new_version
from meterline.metering.customers.accounts import Account
from meterline.metering.series.kept_folds import KIND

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
