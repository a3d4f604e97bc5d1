"""The lease on a series.

The head's version keeps totals right without any of this. But a cancelled transaction is paid for
in full, and a backfill could lose every race on a busy series, so writers that have much to do, or
that have just lost a race, hold a short lease which the others wait for.
"""

import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self, TypeVar

from meterline.base.clock import DAY, MILLISECOND, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import EXPIRES, ConditionFailed, Delete, Key, Put, Store, Write, as_read, retrying
from meterline.base.values.ids import new_version
from meterline.metering.series import Series

R = TypeVar("R")

LEASE = 3 * SECOND
PATIENCE = 5 * SECOND
"""After waiting this long a writer takes the lease over, so that nobody starves."""

CONTENDED = "Other writers keep changing this customer's usage"


def lease_key(series: Series) -> Key:
    return series.key("lease")


def is_held(store: Store, series: Series) -> bool:
    return bool((store.get(lease_key(series)) or {}).get("until", 0) > store.clock.now())


class Lease:
    def __init__(self, store: Store, series: Series, busy: bool, seen_free: bool = False) -> None:
        """With `seen_free`, the first try does not look at the lease again."""
        self._store = store
        self._key = lease_key(series)
        self._seen_free = seen_free
        self._busy = busy
        self._holder = new_version()
        self._until = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._until:
            with suppress(ConditionFailed, Unavailable):
                self._store.write(Delete(self._key, as_read("holder", self._holder)))

    def commit(self, plan: Callable[[], tuple[Sequence[Write], R]]) -> R:
        """Plan and commit, again and again until nobody else has come between."""

        def attempt(number: int) -> R:
            self._busy |= number > 0
            if number or not (self._seen_free or self._until - self._store.clock.now() >= LEASE // 2):
                self._wait()
            writes, result = plan()
            if len(writes) == 1 and isinstance(writes[0], Put):  # which costs half as much as a transaction
                self._store.write(writes[0])
            elif writes:
                self._store.transact(writes)
            return result

        return retrying(self._store, attempt, CONTENDED)

    def _wait(self) -> None:
        clock = self._store.clock
        began = clock.now()
        while True:
            lease = self._store.get(self._key) or {}
            now = clock.now()
            taken = lease.get("holder") != self._holder and lease.get("until", 0) > now
            if taken and now - began < PATIENCE:
                clock.sleep(random.randint(10 * MILLISECOND, 80 * MILLISECOND))
                continue
            if not (self._busy or taken):
                return
            mine = {"holder": self._holder, "until": now + LEASE, EXPIRES: (now + DAY) // SECOND}
            with suppress(ConditionFailed):
                self._store.write(Put(self._key, mine, as_read("holder", lease.get("holder"))))
                self._until = now + LEASE
                return
