"""Which terms bill which time. Pure.

An item is one product on one set of terms, from `since` to `until`. Two items of one product never
overlap, so within a subscription each instant of usage is billed at most once. Whatever needs a period
takes it from here.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import groupby

from pydantic import ConfigDict, Field

from meterline.base.clock import DAY
from meterline.base.values.calendar import Span
from meterline.base.values.fields import Model
from meterline.base.values.instants import EARLIEST, LATEST
from meterline.billing.prices.periods import Alignment, Grid, Interval
from meterline.billing.prices.steps import Usage, bill_of
from meterline.billing.prices.tariffs import Rate, Tariff
from meterline.billing.subscriptions.schema import ItemTerms

OVERAGE = "overage"


def claim_of(product_id: str, type: str | None) -> str:
    """The name under which time is billed. A credit product's overage is billed apart from its fee."""
    return f"{product_id} {OVERAGE}" if type == OVERAGE else product_id


class SubscriptionItem(Model):
    model_config = ConfigDict(validate_by_name=True)

    given: ItemTerms
    name: str
    type: str
    aggregator_id: str | None
    interval: Interval
    tariff: Tariff = Field(validation_alias="plan", serialization_alias="plan")
    since: int = EARLIEST
    until: int = LATEST
    closed_until: int = EARLIEST
    """Those of its pieces before this that are billed afterwards are on statements."""
    in_advance: bool = Field(False, exclude_if=operator.not_)

    @property
    def product_id(self) -> str:
        return self.given.id

    @property
    def cover(self) -> Span:
        return Span(self.since, self.until)

    @property
    def claim(self) -> str:
        return claim_of(self.product_id, self.type)

    @property
    def is_overage(self) -> bool:
        return self.type == OVERAGE

    @property
    def measure(self) -> str | None:
        """What gives its quantity. A fee has nothing."""
        return self.claim if self.is_overage else self.aggregator_id

    @cached_property
    def overage(self) -> "SubscriptionItem | None":
        """It is billed as an item of its own."""
        if not (prices := self.given.overage_prices):
            return None
        overage = {"type": OVERAGE, "tariff": Tariff(rates=(Rate(prices=prices),)), "in_advance": False}
        return self.model_copy(update=overage)

    def has_terms_of(self, other: "SubscriptionItem") -> bool:
        return (self.given, self.tariff) == (other.given, other.tariff)

    def upgrades(self, other: "SubscriptionItem") -> bool:
        """Whether both sell credits for the same periods, and this has no less of credits, fee or time."""
        ours, theirs = self.given.credit_count, other.given.credit_count
        if not (ours and theirs and self.interval.length == other.interval.length):
            return False
        if self.given.credits_expiration_in_days != other.given.credits_expiration_in_days and (
            self._credits_last < other._credits_last
        ):
            return False
        return ours >= theirs and self._fee >= other._fee

    @property
    def _credits_last(self) -> int:
        return (self.given.credits_expiration_in_days or 0) * DAY or self.interval.duration

    @cached_property
    def _fee(self) -> Fraction:
        return bill_of(Usage(self.tariff, None, ())).rates[0].priced.exact


@dataclass(frozen=True)
class Piece:
    """The part of one period that one item bills."""

    item: SubscriptionItem
    span: Span
    due: int
    """The end of the period, or of the subscription if that is sooner."""
    weight: Fraction
    """How much of a whole period's fees, seats and minimums it bears."""
    is_cut: bool = False
    """Whether a change has left it only part of the time that the subscription has of its period."""


def in_pools(pieces: Sequence[Piece]) -> list[list[Piece]]:
    """The pieces of one period and aggregator, as pools that share tiers, flat amounts and bounds.

    Pieces that follow one another share. Products that are held side by side do not, so a piece goes on from
    its own product, or else from the one that ended last.
    """
    pools: list[list[Piece]] = []
    for start, group in groupby(sorted(pieces, key=lambda each: each.span), lambda each: each.span.start):
        free = sorted(
            (each for each in pools if each[-1].span.end <= start), key=lambda each: -each[-1].span.end
        )
        others = []
        for piece in sorted(group, key=lambda each: each.item.product_id):
            if own := [each for each in free if each[-1].item.product_id == piece.item.product_id]:
                free.remove(own[0])
                own[0].append(piece)
            else:
                others.append(piece)
        for pool, piece in zip(free, others, strict=False):
            pool.append(piece)
        pools += [[piece] for piece in others[len(free) :]]
    return pools


@dataclass(frozen=True)
class Cycle:
    """How a subscription's time is cut into periods."""

    life: Span
    zone: str
    alignment: Alignment = "anniversary"
    pro_rata: bool = False
    """Whether the period that a cancellation cuts short is weighted."""

    def grid(self, interval: Interval) -> Grid:
        return Grid.of(self.life.start, self.zone, interval, self.alignment)

    def period_at(self, interval: Interval, instant: int) -> Span:
        return self.grid(interval).period_at(instant).within(self.life)

    def piece_at(self, item: SubscriptionItem, instant: int) -> Piece | None:
        """The item's part of the period that holds the instant, wherever in the period that part lies."""
        if not self.life.holds(instant):
            return None
        whole = self.grid(item.interval).period_at(instant)
        span = whole.within(self.life).within(item.cover)
        if not span.length:
            return None
        is_cut = span != whole.within(self.life)
        return Piece(item, span, min(whole.end, self.life.end), self.weight(span, whole), is_cut)

    def weight(self, span: Span, period: Span) -> Fraction:
        in_full = span.end == self.life.end and not self.pro_rata
        return Fraction((period.end if in_full else span.end) - span.start, period.length)

    def first_open_piece(self, item: SubscriptionItem) -> Piece | None:
        instant = max(item.since, item.closed_until)
        return self.piece_at(item, instant) if instant < item.until else None
