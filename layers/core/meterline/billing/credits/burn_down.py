"""Replaying usage against grants. Pure.

Between two instants at which a grant begins or expires, the order of drawing is fixed. So only the sum of the
usage in each such stretch matters.
"""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, localcontext

from meterline.base.values.calendar import Span
from meterline.base.values.fields import Number
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.base.values.numbers import EXACT, ZERO, settled

DEFAULT_PRIORITY = 50


@dataclass(frozen=True, slots=True)
class Grant:
    id: str
    credit_count: Number
    effective_at: int
    expires_at: int = LATEST
    priority: int = DEFAULT_PRIORITY
    subscription_id: str | None = None
    """Of an allowance."""

    @property
    def is_void(self) -> bool:
        return self.expires_at <= self.effective_at


@dataclass
class Outcome:
    balance: Decimal = ZERO
    remaining: dict[str, Decimal] = field(default_factory=dict)
    """Of the grants that are usable."""
    expired: dict[str, Decimal] = field(default_factory=dict)
    """What was left of each grant when it expired."""
    uncovered: dict[int, Decimal] = field(default_factory=dict)
    """By the end of each stretch, the usage that no grant had covered, whether it is owed or forgiven."""
    forgiven: Decimal = ZERO
    """The usage that no grant has covered and that is not owed, as it is paid for in another way."""


def edges_of(grants: Sequence[Grant], dropped: Sequence[Span]) -> set[int]:
    of_grants = [each.effective_at for each in grants] + [each.expires_at for each in grants]
    return {EARLIEST, *of_grants, *(edge for each in dropped for edge in each)}


@dataclass
class _Usable:
    """The grants that can be drawn on in one stretch."""

    tidy: Callable[[Decimal], Decimal]
    grants: dict[str, Grant] = field(default_factory=dict)
    remaining: dict[str, Decimal] = field(default_factory=dict)
    unspent: list[Grant] = field(default_factory=list)
    """In the order of drawing. Some may have expired."""
    owed: Decimal = ZERO
    forgiven: Decimal = ZERO

    def copy(self) -> "_Usable":
        return _Usable(
            self.tidy, self.grants, dict(self.remaining), list(self.unspent), self.owed, self.forgiven
        )

    def begin(self, grant: Grant) -> None:
        self.grants[grant.id], self.remaining[grant.id] = grant, grant.credit_count
        if self.unspent:
            insort(self.unspent, grant, key=_order)
        else:
            self.unspent.append(grant)

    def expire(self, grant: Grant) -> Decimal:
        del self.grants[grant.id]
        while self.unspent and self.unspent[0].id not in self.grants:
            del self.unspent[0]
        return self.remaining.pop(grant.id)

    def use(self, credits: Decimal, forgives: bool) -> None:
        """What is owed from before is paid first."""
        if self.owed:
            self._pay()
        before, self.owed = self.owed, self.tidy(self.owed + credits)
        if self.owed < 0:
            self._give_back()
        elif self.owed:
            self._pay()
        if forgives and self.owed > before:
            self.forgiven, self.owed = self.forgiven + self.owed - before, before

    def _pay(self) -> None:
        unspent, remaining = self.unspent, self.remaining
        while self.owed and unspent:
            if (name := unspent[0].id) in remaining:
                taken = min(self.owed, remaining[name])
                remaining[name], self.owed = self.tidy(remaining[name] - taken), self.tidy(self.owed - taken)
            if not remaining.get(name):
                del unspent[0]

    def _give_back(self) -> None:
        """Negative usage refills the grants, the last to be drawn on first."""
        credits, self.owed = -self.owed, ZERO
        self.unspent = sorted(self.grants.values(), key=_order)
        for grant in reversed(self.unspent):
            given = min(credits, grant.credit_count - self.remaining[grant.id])
            self.remaining[grant.id] = self.tidy(self.remaining[grant.id] + given)
            credits -= given


class Replay:
    """Goes forward only. The stretch that it stands in is open, so usage is drawn from a copy of that."""

    def __init__(
        self,
        grants: Sequence[Grant],
        drawn_before: Mapping[int, Decimal],
        dropped: Sequence[Span],
        has_quotients: bool,
    ) -> None:
        """In the time that is `dropped`, usage that no grant covers is forgiven."""
        self._beginning: dict[int, list[Grant]] = defaultdict(list)
        self._ending: dict[int, list[Grant]] = defaultdict(list)
        for grant in grants:
            if not grant.is_void:
                self._beginning[grant.effective_at].append(grant)
                self._ending[grant.expires_at].append(grant)
        self._ahead, self._start = sorted(edges_of(grants, dropped), reverse=True), EARLIEST
        self._drawn, self._dropped, self._past = drawn_before, dropped, Outcome()
        self._usable = _Usable(settled if has_quotients else lambda exact: exact)

    def outcome(self, at: int, until: int) -> Outcome:
        """With the grants as they are at `at`, and the usage before `until`. `at` may not go back."""
        usable, past, drawn, ahead = self._usable, self._past, self._drawn, self._ahead
        with localcontext(EXACT):
            while ahead and ahead[-1] <= at:
                edge = ahead.pop()
                usable.use(drawn[edge] - drawn[self._start], self._forgives())
                past.uncovered[edge], self._start = usable.owed + usable.forgiven, edge
                for grant in self._ending.get(edge, ()):
                    past.expired[grant.id] = usable.expire(grant)
                for grant in self._beginning.get(edge, ()):
                    usable.begin(grant)
            last = usable.copy()
            last.use(drawn[until] - drawn[self._start], self._forgives())
            balance = last.tidy(sum(last.remaining.values(), ZERO) - last.owed)
            uncovered = past.uncovered | {until: last.owed + last.forgiven}
        return Outcome(balance, last.remaining, dict(past.expired), uncovered, last.tidy(last.forgiven))

    def _forgives(self) -> bool:
        place = bisect_right(self._dropped, (self._start, LATEST + 1))
        return place > 0 and self._dropped[place - 1].holds(self._start)


def _order(grant: Grant) -> tuple[int, int, int, bool, str]:
    return grant.priority, grant.expires_at, grant.effective_at, grant.subscription_id is None, grant.id
