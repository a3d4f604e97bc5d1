"""Which plan and overall terms hold when, and the billing periods that those go by. Pure.

A billing period is a period of the shortest interval among the subscription's products. A phase begins
whenever that interval or one of the terms changes. One that has never had such terms has no phases.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import groupby, pairwise
from typing import Literal, NamedTuple, get_args

from pydantic import Field

from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model, Number, is_unset
from meterline.base.values.instants import LATEST
from meterline.billing.prices.formula import Acting
from meterline.billing.prices.periods import Interval
from meterline.billing.subscriptions.limits import Limit
from meterline.billing.subscriptions.overall import Commitment, Discount
from meterline.billing.subscriptions.timeline import Cycle, SubscriptionItem

FloorType = Literal["minimum_invoice_fee", "commitment"]


class Granted(Model):
    id: str
    discount: Discount
    ends_at: int


class PlanVersion(Model):
    id: str
    version: int


class Phase(Model):
    since: int
    interval: Interval
    discounts: tuple[Granted, ...] = ()
    minimum_invoice_fee: Number | None = None
    commitment: Commitment | None = None
    limits: tuple[Limit, ...] = Field((), exclude_if=is_unset)
    plan: PlanVersion | None = None
    own_terms: tuple[str, ...] = ()

    @property
    def has_terms(self) -> bool:
        return bool(self.discounts or self.minimum_invoice_fee or self.commitment)


class Floor(NamedTuple):
    """The least that one billing period, or one term of a commitment, costs."""

    type: FloorType
    whole: Span
    span: Span
    """The part of the period or term in which it holds."""
    due: int
    parts: tuple[Acting, ...]
    """Each amount, weighted by its time."""


class _Least(NamedTuple):
    type: FloorType
    amount: Decimal
    interval: Interval
    cover: Span


def shortest(items: Iterable[SubscriptionItem]) -> Interval:
    """Without products, a month."""
    return min((each.interval for each in items), key=lambda each: each.duration, default=Interval())


@dataclass(frozen=True)
class Phases:
    cycle: Cycle
    every: tuple[Phase, ...]

    def at(self, instant: int) -> Phase:
        return self.every[max(bisect_right(self.every, instant, key=lambda each: each.since) - 1, 0)]

    def period_at(self, instant: int) -> Span:
        """The billing period. A change of interval cuts it, and a cancellation does not."""
        instant = max(instant, self.cycle.life.start)
        interval, cover = next(
            (each for each in self._intervals if instant < each[1].end), self._intervals[-1]
        )
        return self.cycle.grid(interval).period_at(instant).within(cover)

    def cut_by_discounts(self, item: SubscriptionItem) -> list[SubscriptionItem]:
        """One with longer periods stays whole, so that a month's discount does not act on most of a year."""
        cuts = [
            each.since
            for each in self._discounts_in_mid_period
            if item.since < each.since < item.until and each.interval.length == item.interval.length
        ]
        if not cuts:
            return [item]
        covers = pairwise([item.since, *cuts, item.until])
        return [item.model_copy(update={"since": since, "until": until}) for since, until in covers]

    def floors(self, since: int, until: int) -> list[Floor]:
        """Those whose period or term ends after `since`, and that are due by `until`. Minimums come first."""
        found: dict[tuple[FloorType, int, int], Floor] = {}
        for least in self._leasts:
            grid = self.cycle.grid(least.interval)
            instant = max(least.cover.start, grid.period_at(since).start)
            while instant < least.cover.end and self._due(whole := grid.period_at(instant)) <= until:
                span, instant = whole.within(least.cover), whole.end
                part = Acting("min_amount", least.amount, self.cycle.weight(span, whole))
                # A billing period is cut where the interval changes, and a term is not.
                start = whole.start if least.type == "commitment" else self.period_at(span.start).start
                floor = Floor(least.type, whole, span, self._due(whole), (part,))
                if before := found.get(key := (least.type, start, whole.end)):
                    floor = floor._replace(
                        span=Span(before.span.start, span.end), parts=(*before.parts, part)
                    )
                found[key] = floor
        return list(found.values())

    def reckoned_from(self, instant: int, until: int) -> int:
        """The start of the first billing period that has to be known to reckon those from the instant on.

        That is further back for a floor that began before it, and is due by `until`. Such a floor may have
        stopped holding long ago, as it is still due at the end of its period or term.
        """
        start = self.period_at(instant).start
        for kind in get_args(FloorType):  # what a minimum adds counts towards a commitment
            floors = (each.span.start for each in self.floors(start, until) if each.type == kind)
            start = self.period_at(min([start, *floors])).start
        return start

    def floors_within(self, since: int, until: int) -> list[Floor]:
        """Those that can be reckoned from the billing periods that begin at `since` or later."""
        return [each for each in self.floors(since, until) if each.span.start >= since]

    def next_floor_due(self, after: int) -> int | None:
        instants = ((each, min(max(each.cover.start, after), each.cover.end - 1)) for each in self._leasts)
        dues = (self._due(self.cycle.grid(each.interval).period_at(instant)) for each, instant in instants)
        return min((each for each in dues if each > after), default=None)

    def _due(self, whole: Span) -> int:
        return min(whole.end, self.cycle.life.end)

    def covers(self) -> Iterator[tuple[Phase, Span]]:
        ends = [*(each.since for each in self.every[1:]), LATEST]
        return ((each, Span(each.since, end)) for each, end in zip(self.every, ends, strict=False))

    @cached_property
    def _discounts_in_mid_period(self) -> list[Phase]:
        return [
            phase
            for before, phase in pairwise(self.every)
            if before.discounts != phase.discounts
            and self.cycle.grid(phase.interval).period_at(phase.since).start != phase.since
        ]

    @cached_property
    def _intervals(self) -> list[tuple[Interval, Span]]:
        runs = (list(run) for _, run in groupby(self.covers(), lambda each: each[0].interval.length))
        return [(run[0][0].interval, Span(run[0][1].start, run[-1][1].end)) for run in runs]

    @cached_property
    def _leasts(self) -> list[_Least]:
        minimums: list[_Least] = []
        commitments: list[_Least] = []
        for phase, cover in self.covers():
            if not (cover := cover.within(self.cycle.life)).length:
                continue
            if amount := phase.minimum_invoice_fee:
                _extend(minimums, _Least("minimum_invoice_fee", amount, phase.interval, cover))
            if given := phase.commitment:
                _extend(commitments, _Least("commitment", given.amount, given.interval, cover))
        return [*minimums, *commitments]


def _extend(leasts: list[_Least], new: _Least) -> None:
    last = leasts[-1] if leasts else None
    if last and (last.amount, last.interval, last.cover.end) == (new.amount, new.interval, new.cover.start):
        leasts[-1] = last._replace(cover=Span(last.cover.start, new.cover.end))
    else:
        leasts.append(new)
