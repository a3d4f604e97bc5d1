"""The usage plan: a token bucket for each workspace."""

import threading

from meterline.base.auth import workspaces
from meterline.base.clock import SECOND
from meterline.base.storage import Store
from meterline_cli import workspace_admin


class Throttle:
    def __init__(self, store: Store, rate: int, burst: int) -> None:
        """A rate of 0 lifts every limit, a workspace's own too."""
        self._store = store
        self._default = (rate, burst)
        self._buckets: dict[str, tuple[int, int]] = {}
        self._lock = threading.Lock()

    def allows(self, workspace: str) -> bool:
        rate, burst = self._default
        if not rate:
            return True
        own = workspaces.get(self._store, workspace)
        if own.rate_limit:
            rate, burst = own.rate_limit, workspace_admin.burst_for(own.rate_limit, own.burst)
        # A request costs a million, so that each microsecond refills a whole number.
        with self._lock:
            now = self._store.clock.now()
            level, then = self._buckets.get(workspace, (burst * SECOND, now))
            level = min(burst * SECOND, level + max(now - then, 0) * rate)
            allowed = level >= SECOND
            self._buckets[workspace] = (level - SECOND * allowed, now)
        return allowed
