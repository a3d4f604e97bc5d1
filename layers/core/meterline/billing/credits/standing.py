"""One balance, with all its grants and usage.

An allowance that expired before the first usage was never drawn on, so a replay leaves it out.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

from meterline.base.values.calendar import Span, joined
from meterline.base.values.instants import LATEST
from meterline.billing.credits.burn_down import Grant, Outcome, Replay, edges_of
from meterline.billing.credits.draws import Draws, Unsaved
from meterline.billing.credits.grants import Grants
from meterline.billing.credits.stored import Balance


@dataclass(frozen=True)
class Standing:
    balance: Balance
    starts_at: int
    all_grants: Grants
    draws: Draws
    now: int
    horizon: int
    dropped: Sequence[Span]
    overage: Sequence[Span]
    """The time in which what no grant covers is billed."""
    unsaved: Unsaved = ()
    reaching_back: int = LATEST
    """The replay begins no later than this."""

    @cached_property
    def without_debt(self) -> list[Span]:
        return joined([*self.dropped, *self.overage])

    @cached_property
    def since(self) -> int:
        unsaved = (each.timestamp for _, *versions in self.unsaved for each in versions if each)
        return min(self.now, self.reaching_back, self.draws.first_at, *unsaved)

    @cached_property
    def grants(self) -> list[Grant]:
        """Those that are replayed."""
        return self.all_grants.between(self.since, self.horizon)

    @cached_property
    def drawn(self) -> dict[int, Decimal]:
        return self.draws.before(
            {*edges_of(self.grants, self.without_debt), LATEST}, self.unsaved, lasting=True
        )

    @cached_property
    def next_edge(self) -> int:
        """When a grant next begins or expires."""
        return min(each for each in self.drawn if each > self.now)

    def replay(self, drawn: Mapping[int, Decimal], grants: Sequence[Grant] | None = None) -> Replay:
        return Replay(
            self.grants if grants is None else grants, drawn, self.without_debt, self.draws.has_quotients
        )

    @cached_property
    def _now_and_in_the_end(self) -> tuple[Outcome, Outcome]:
        replay = self.replay(self.drawn)
        return replay.outcome(self.now, self.next_edge), replay.outcome(LATEST - 1, LATEST)

    @property
    def current(self) -> Outcome:
        """Usage that is dated a little ahead counts, as senders' clocks differ."""
        return self._now_and_in_the_end[0]

    def at(self, instant: int) -> Outcome:
        if instant < self.since:
            grants = self.all_grants.between(instant, instant)
            drawn = dict.fromkeys([instant, *edges_of(grants, self.without_debt)], Decimal(0))
        else:
            grants, drawn = self.grants, self.drawn | self.draws.before([instant], self.unsaved)
        return self.replay(drawn, grants).outcome(min(instant, LATEST - 1), instant)

    def has_overage_at(self, instant: int) -> bool:
        return any(each.holds(instant) for each in self.overage)

    def is_dropped_at(self, instant: int) -> bool:
        return any(each.holds(instant) for each in self.dropped)

    def unpaid_before(self, instants: Collection[int]) -> dict[int, Decimal]:
        """The usage before each that no grant has covered, and that is not owed."""
        replay = self.replay(self.drawn | self.draws.before(set(instants) - self.drawn.keys(), self.unsaved))
        return {each: replay.outcome(each - 1, each).forgiven for each in sorted(instants)}

    def owes_more_than(self, other: "Standing") -> bool:
        """Now, or at any time to come."""
        ours, theirs = (each._now_and_in_the_end[1].uncovered for each in (self, other))
        return any(owed > theirs[end] for end, owed in ours.items() if end > self.now)
