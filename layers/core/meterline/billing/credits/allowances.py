"""A subscription's grants. They are worked out from its timeline, and so follow every edit. Pure.

They are numbered as its periods are, so some can be listed, and all counted, without going through the rest.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import ROUND_CEILING, Context, Decimal
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

from pydantic import Field

from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model, Number, is_unset
from meterline.base.values.ids import fingerprint
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.base.values.numbers import EXACT, SMALLEST, ZERO
from meterline.billing.credits.burn_down import Grant
from meterline.billing.prices.periods import Grid, Interval
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import Cycle, SubscriptionItem

_WEIGHTED = Context(prec=12, rounding=ROUND_CEILING)
_DAY = Interval(period="days")


class Allowances(Model):
    """Those of one set of terms: one for each period."""

    subscription_id: str
    product_id: str
    credit_count: Number
    cycle: Cycle
    interval: Interval
    span: Span
    """The time that the terms cover."""
    deleted_at: int = LATEST
    granted_before: Number = ZERO
    """By the terms that these have upgraded. Their first period then has only the difference added."""
    is_upgraded: bool = False
    """Whether an upgrade has ended the terms. Their last allowance then stays whole."""
    replaced_at: int = LATEST
    """When another credit product has taken the place of this one."""
    lasts_days: int | None = Field(None, exclude_if=is_unset)
    """Without it, each lasts to the end of its period."""

    @cached_property
    def _grid(self) -> Grid:
        return self.cycle.grid(self.interval)

    @cached_property
    def numbers(self) -> range:
        start, end = self.span.start, min(self.span.end, self.deleted_at)
        if start >= end:
            return range(0)
        return range(self._grid.number_at(start), self._grid.number_at(end - 1) + 1)

    @cached_property
    def ends_at(self) -> int:
        """None of them lasts longer. What has rolled over outlasts a move to another product."""
        return min(self.cycle.life.end, self.deleted_at, LATEST if self.lasts_days else self.replaced_at)

    def begun_by(self, instant: int) -> int:
        """How many."""
        if instant < self.span.start:
            return 0
        return min(self._grid.number_at(instant) + 1 - self.numbers.start, len(self.numbers))

    def expired_by(self, instant: int) -> int:
        """How many."""
        if instant >= self.ends_at:
            return len(self.numbers)
        if self.lasts_days:
            begun = self.numbers[: self.begun_by(instant)]
            return bisect_right(
                begun, instant, key=lambda each: self._expiry(self._grid.boundary(each), LATEST)
            )
        return min(max(self._grid.number_at(instant) - self.numbers.start, 0), len(self.numbers))

    def grants(self, first: int, last: int) -> Iterator[Grant]:
        """From the `first`, which counts from 0, up to but not with the `last`."""
        numbers, (since, until) = self.numbers[first:last], self.span
        owner = self.subscription_id
        for start, end in pairwise(map(self._grid.boundary, range(numbers.start, numbers.stop + 1))):
            if start == end:  # a day that its zone has skipped
                continue
            count = self.credit_count if since <= start and end <= until else self._share(Span(start, end))
            start, ends_at = (
                max(start, since),
                min(self.ends_at, self.replaced_at if self.replaced_at < end else LATEST),
            )
            name = "cdt_" + fingerprint(owner, self.product_id, str(start), length=23)
            yield Grant(name, count, start, min(self._expiry(start, end), ends_at), subscription_id=owner)

    def _expiry(self, start: int, period_end: int) -> int:
        """Days go by the wall clock, as periods do."""
        if not self.lasts_days:
            return period_end
        return Grid(max(start, self.span.start), self.cycle.zone, _DAY).boundary(self.lasts_days)

    def without(self, instants: Iterable[int]) -> Iterator["Allowances"]:
        """All but those that begin at these instants."""
        start, end = self.span
        for instant in sorted(filter(self.span.holds, instants)):
            yield self.model_copy(update={"span": Span(start, instant)})
            start = self._grid.period_at(instant).end
        yield self if start == self.span.start else self.model_copy(update={"span": Span(start, end)})

    def _share(self, period: Span) -> Decimal:
        """Weighted as the fee is, but what an upgrade follows was granted for the rest of the period."""
        until = self.cycle.life.end if self.is_upgraded else self.span.end
        count = EXACT.subtract(
            self.credit_count, self.granted_before if period.start < self.span.start else ZERO
        )
        if (weight := self.cycle.weight(period.within(Span(self.span.start, until)), period)) == 1:
            return count
        share = Fraction(count) * weight
        return min(max(_WEIGHTED.divide(share.numerator, share.denominator), SMALLEST), count)


def credit_products(subscription: Subscription) -> list[str]:
    return list(dict.fromkeys(item.product_id for item in subscription.items if item.given.credit_count))


def overage_spans(subscription: Subscription, product_id: str, only_billed: bool = False) -> list[Span]:
    return [
        item.cover.within(subscription.cycle.life).within(
            Span(EARLIEST, item.closed_until if only_billed else LATEST)
        )
        for item in subscription.items
        if item.product_id == product_id and item.given.overage_prices
    ]


def allowances_of(subscription: Subscription, deleted_at: int = LATEST) -> list[Allowances]:
    items = [item for item in subscription.items if item.given.credit_count]
    beginning: dict[int, list[SubscriptionItem]] = defaultdict(list)
    for item in items:
        beginning[item.since].append(item)
    # By the id of an item. The latest go first, so that each can take its end from its upgrade.
    granted_before: dict[int, Decimal | None] = {}
    replaced_at: dict[int, int] = {}
    for item in sorted(items, key=lambda each: -each.since):
        own = [each for each in beginning[item.until] if each.product_id == item.product_id]
        if upgrade := next((each for each in own or beginning[item.until] if each.upgrades(item)), None):
            replaced_at[id(item)] = replaced_at.get(id(upgrade), LATEST) if own else item.until
            granted_before |= {id(upgrade): item.given.credit_count} if own else {}
    every = (
        Allowances(
            subscription_id=subscription.id,
            product_id=item.product_id,
            credit_count=item.given.credit_count or ZERO,
            cycle=subscription.cycle,
            interval=item.interval,
            span=_granting(subscription.cycle, item, granted_before.get(id(item))),
            deleted_at=deleted_at,
            granted_before=granted_before.get(id(item)) or ZERO,
            is_upgraded=id(item) in replaced_at,
            replaced_at=replaced_at.get(id(item), LATEST),
            lasts_days=item.given.credits_expiration_in_days,
        )
        for item in items
    )
    return [each for each in every if each.numbers]


def _granting(cycle: Cycle, item: SubscriptionItem, granted_before: Decimal | None) -> Span:
    """The time for which it grants anything. Where only the fee has risen, the first period gains nothing."""
    span = item.cover.within(cycle.life)
    if granted_before != item.given.credit_count:
        return span
    period = cycle.grid(item.interval).period_at(span.start)
    return Span(period.end, span.end) if period.start < span.start else span
