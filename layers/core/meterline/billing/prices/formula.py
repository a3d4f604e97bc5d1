"""The one pricing function. Pure, and in fractions, so that nothing rounds before the end."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

from meterline.base.values.fields import Model, Total
from meterline.base.values.numbers import EXACT, ZERO, as_decimal, plain
from meterline.billing.prices.tiers import Bounds, Tier

NOTHING = Fraction(0)
WHOLE = Fraction(1)

Ratio = str
"""A whole number, or an exact fraction such as 15/31."""


class TierAmount(Model):
    """One tier's part of an amount. A statement of release 0.2.0 has none of the fields after the first five.

    `amount_exact` is `charged_quantity` at the tier's price, plus its flat amount times `flat_share`, plus
    `event_fees`, all times `weight`.
    """

    tier: int
    """Counted from 1."""
    above: Total
    up_to: Total | None
    quantity: Total
    amount_exact: str
    price: Tier | None = None
    charged_quantity: Total | None = None
    """The quantity, once a bucket or tier that is partly used has been filled up or dropped."""
    flat_share: Ratio | None = None
    event_fees: Total | None = None
    """For a price with `per_unit_` terms, the sum of what each event costs."""
    weight: Ratio | None = None


class ActedBound(Model):
    """A bound that has changed an amount. It held at `value` times `weight`."""

    type: Literal["min_committed_count", "min_amount", "max_amount"]
    value: Total
    weight: Ratio


def acting_bound(
    bounds: Bounds, amount: Fraction, least: Fraction = WHOLE, most: Fraction = WHOLE
) -> "Acting | None":
    """The minimum or the maximum, if the amount lies beyond it. `least` and `most` are their weights."""
    if bounds.min_amount is not None and amount < Fraction(bounds.min_amount) * least:
        return Acting("min_amount", bounds.min_amount, least)
    if bounds.max_amount is not None and amount > Fraction(bounds.max_amount) * most:
        return Acting("max_amount", bounds.max_amount, most)
    return None


class Acting(NamedTuple):
    type: Literal["min_committed_count", "min_amount", "max_amount"]
    value: Decimal
    weight: Fraction

    @property
    def limit(self) -> Fraction:
        return Fraction(self.value) * self.weight

    @property
    def shown(self) -> ActedBound:
        return ActedBound(type=self.type, value=self.value, weight=str(self.weight))


class Use(NamedTuple):
    """A quantity, and the share of the time that it held for. Metered usage holds for all of it."""

    quantity: Fraction
    event_fees: Fraction = NOTHING
    """The sum of the events' own fees, for a price with per-event terms."""
    committed: Fraction | None = None
    share: Fraction = WHOLE


class _InTier(NamedTuple):
    """What falls to one tier. All of it adds up, over uses and over the parts of a bill."""

    quantity: Fraction = NOTHING
    charged: Fraction = NOTHING
    flat_share: Fraction = NOTHING
    event_fees: Fraction = NOTHING

    def plus(self, other: "_InTier", factor: Fraction) -> "_InTier":
        return _InTier(*(ours + theirs * factor for ours, theirs in zip(self, other, strict=True)))

    def amount(self, tier: Tier) -> Fraction:
        each = Fraction(tier.percentage or 0) / 100 + Fraction(tier.amount or 0) / Fraction(tier.unit_count)
        return self.charged * each + self.flat_share * Fraction(tier.flat_amount or 0) + self.event_fees


@dataclass(frozen=True)
class Priced:
    exact: Fraction
    prices: Sequence[Tier] = ()
    by_tier: Mapping[int, _InTier] = field(default_factory=dict)
    weight: Fraction = WHOLE
    bounds: tuple[Acting, ...] = ()

    def within(self, bound: Acting | None) -> "Priced":
        return replace(self, exact=bound.limit, bounds=(*self.bounds, bound)) if bound else self

    def plus(self, other: "Priced", factor: Fraction) -> "Priced":
        """Both are at the same prices and weight."""
        by_tier = dict(self.by_tier)
        for index, each in other.by_tier.items():
            by_tier[index] = by_tier.get(index, _InTier()).plus(each, factor)
        bounds = tuple(dict.fromkeys([*self.bounds, *(other.bounds if factor else ())]))
        return Priced(self.exact + other.exact * factor, other.prices, by_tier, other.weight, bounds)

    @cached_property
    def amount(self) -> int:
        return rounded(self.exact)

    @property
    def tiers(self) -> list[TierAmount]:
        """Before the minimum and maximum amounts."""
        return [
            TierAmount(
                tier=index + 1,
                above=(self.prices[index - 1].to if index else None) or ZERO,
                up_to=(tier := self.prices[index]).to,
                quantity=as_decimal(each.quantity),
                amount_exact=_spelt(each.amount(tier) * self.weight),
                price=tier,
                charged_quantity=as_decimal(each.charged),
                flat_share=str(each.flat_share),
                event_fees=as_decimal(each.event_fees) if tier.event_fee else None,
                weight=str(self.weight),
            )
            for index, each in sorted(self.by_tier.items())
        ]

    @property
    def amount_exact(self) -> str:
        return _spelt(self.exact)


def price(
    tiers: Sequence[Tier], uses: Iterable[Use], weight: Fraction = WHOLE, flats_by_time: bool = True
) -> Priced:
    """The tiers on each use, by its share, and last the weight.

    A flat amount is charged once, if its tier is reached. But only one `bulk` tier holds at a time, so there
    it goes by the share too.
    """
    by_tier: dict[int, _InTier] = {}
    for use in uses:
        billed = use.quantity if use.committed is None else max(use.quantity, use.committed)
        for index, tier, above, units in _reached(tiers, billed):
            if tier.event_fee:
                # What was committed and not used is no event, so only the percentage applies to it.
                own = _InTier(units, billed - use.quantity, WHOLE, use.event_fees)
            else:
                own = _InTier(units, _charged(tier, above, units), WHOLE)
            by_tier[index] = by_tier.get(index, _InTier()).plus(own, use.share)
    if not (flats_by_time and tiers[0].type == "bulk"):
        by_tier = {index: each._replace(flat_share=WHOLE) for index, each in by_tier.items()}
    total = sum((each.amount(tiers[index]) for index, each in by_tier.items()), NOTHING)
    return Priced(total * weight, tiers, by_tier, weight)


def _reached(tiers: Sequence[Tier], quantity: Fraction) -> Iterator[tuple[int, Tier, Decimal, Fraction]]:
    """The tiers that charge, each with where it starts and its units. The first also takes zero and less."""
    above = ZERO
    for number, tier in enumerate(tiers):
        if tier.to is None or quantity <= Fraction(tier.to):
            yield number, tier, above, quantity if tier.type == "bulk" else quantity - Fraction(above)
            return
        if tier.type != "bulk":
            yield number, tier, above, Fraction(EXACT.subtract(tier.to, above))
        above = tier.to


def _charged(tier: Tier, above: Decimal, units: Fraction) -> Fraction:
    """The units that are paid for."""
    if tier.type == "fee":
        return WHOLE
    if tier.type == "packaged":
        buckets = units / Fraction(tier.unit_count)
        whole = {"pay_in_full": math.ceil(buckets), "do_not_charge": math.trunc(buckets)}
        return whole.get(tier.on_bucket_incomplete, buckets) * Fraction(tier.unit_count)
    if tier.to is not None:
        size = Fraction(tier.to) - (0 if tier.type == "bulk" else Fraction(above))
        if 0 < units < size:
            return {"pay_in_full": size, "do_not_charge": NOTHING}.get(tier.on_tier_incomplete, units)
    return units


def rounded(amount: Fraction) -> int:
    """Half up, which for a negative amount is away from zero."""
    magnitude = (2 * abs(amount.numerator) + amount.denominator) // (2 * amount.denominator)
    return magnitude if amount.numerator >= 0 else -magnitude


def tax_on(amount: int, percent: Decimal | None) -> int:
    return rounded(amount * Fraction(percent or 0) / 100)


def _spelt(amount: Fraction) -> str:
    return plain(Decimal(rounded(amount * 10**12)).scaleb(-12, EXACT))
