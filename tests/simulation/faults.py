"""Which faults a schedule has, and when they strike."""

from meterline.base.clock import MILLISECOND, SECOND

SHARES = {
    "throttling": 0.01,
    "server error": 0.005,
    "no connection": 0.003,
    "lost reply": 0.02,
    "transaction conflict": 0.03,
    "unprocessed keys": 0.1,
    "short page": 0.1,
    "slow read": 0.2,
    "slow transaction": 0.8,
    "slow caller": 0.03,
    "hung caller": 0.004,
    "hung lease holder": 0.05,
    "slow reader": 0.15,
    "kill": 0.004,
    "repeated batch": 0.15,
    "shard split": 0.05,
    "lagging index": 0.7,
    "skewed clock": 0.8,
    "expiry": 1,
}
"""Of the occasions on which each can strike."""

INDEX_LAG = 3 * SECOND
"""Reads over all customers rely on the index being under five seconds behind."""
MAX_SKEW = SECOND
"""Either way, so two clocks are up to two seconds apart."""
_LONG_DELAYS = 2
"""For one invocation. With more, a commit outlasts its time, and is rightly cut down and logged."""


class Faults:
    def __init__(self, dice, reached):
        self._dice, self._reached = dice, reached
        self.shares = {name: share for name, share in SHARES.items() if dice.random() < 0.7}

    def strikes(self, name):
        if struck := name in self.shares and self._dice.random() < self.shares[name]:
            self._reached[name] += 1
        return struck

    def end(self):
        self.shares = {}

    def index_lag(self):
        return self._dice.randint(0, INDEX_LAG) if self.strikes("lagging index") else 0

    def skew(self):
        return self._dice.choice([-MAX_SKEW, MAX_SKEW]) if self.strikes("skewed clock") else 0

    def delay_after(self, process, request):
        """At the places where a delay is most likely to do harm."""
        if request.get("Item", {}).get("sk") == {"S": "lease"} and self.strikes("hung lease holder"):
            return self.long_delay(process)
        return self.short_delay() if process.name.startswith("GET") and self.strikes("slow reader") else 0

    def short_delay(self):
        """Long enough for others to make some calls, or some commits."""
        return self._dice.choice([0, 2, 10, 60]) * MILLISECOND

    def long_delay(self, process):
        """About as long as a timeout, and longer than a lease."""
        process.long_delays += 1
        return self._dice.randint(3 * SECOND, 6 * SECOND) if process.long_delays <= _LONG_DELAYS else 0
