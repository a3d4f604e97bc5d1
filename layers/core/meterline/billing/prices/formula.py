"""The one pricing function. Pure, and in fractions, so that nothing rounds before the end."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from meterline.base.values.fields import Model, Total
from meterline.base.values.numbers import EXACT, ZERO, as_decimal, plain
from meterline.billing.prices.tiers import Bounds, Tier

NOTHING = Fraction(0)
WHOLE = Fraction(1)


class TierAmount(Model):
    """One tier's part of an amount."""

    tier: int
    """Counted from 1."""
    above: Total
    up_to: Total | None
    quantity: Total
    amount_exact: str


class Limits(NamedTuple):
    """A period's bounds, as fractions, so that they can be weighted."""

    committed: Fraction | None = None
    least: Fraction | None = None
    most: Fraction | None = None

    @classmethod
    def of(cls, bounds: Bounds) -> "Limits":
        given = (bounds.min_committed_count, bounds.min_amount, bounds.max_amount)
        return cls(*(None if each is None else Fraction(each) for each in given))

    def clamped(self, amount: Fraction) -> Fraction:
        amount = amount if self.least is None else max(amount, self.least)
        return amount if self.most is None else min(amount, self.most)


class Use(NamedTuple):
    """A quantity, and the share of the time that it held for. Metered usage holds for all of it."""

    quantity: Fraction
    event_fees: Fraction = NOTHING
    """The sum of the events' own fees, for a price with per-event terms."""
    committed: Fraction | None = None
    share: Fraction = WHOLE


class _TierShare(NamedTuple):
    above: Decimal
    up_to: Decimal | None
    quantity: Fraction
    amount: Fraction


@dataclass(frozen=True)
class Priced:
    exact: Fraction
    by_tier: Mapping[int, _TierShare] = field(default_factory=dict)
    weight: Fraction = WHOLE

    def within(self, limits: Limits) -> "Priced":
        return replace(self, exact=limits.clamped(self.exact))

    @cached_property
    def amount(self) -> int:
        return rounded(self.exact)

    @property
    def tiers(self) -> list[TierAmount]:
        """Before the minimum and maximum amounts."""
        return [
            TierAmount(
                tier=tier,
                above=above,
                up_to=up_to,
                quantity=as_decimal(quantity),
                amount_exact=_spelt(amount * self.weight),
            )
            for tier, (above, up_to, quantity, amount) in sorted(self.by_tier.items())
        ]

    @property
    def amount_exact(self) -> str:
        return _spelt(self.exact)


def price(tiers: Sequence[Tier], uses: Iterable[Use], weight: Fraction = WHOLE) -> Priced:
    """The tiers on each use, by its share; each flat amount once; and last the weight."""
    by_tier: dict[int, _TierShare] = {}
    for use in uses:
        billed = use.quantity if use.committed is None else max(use.quantity, use.committed)
        for number, tier, above, units in _reached(tiers, billed):
            if tier.event_fee:
                # What was committed and not used is no event, so only the percentage applies to it.
                amount = use.event_fees + _charge(tier, above, billed - use.quantity)
            else:
                amount = _charge(tier, above, units)
            so_far = by_tier.get(number) or _TierShare(
                above, tier.to, NOTHING, Fraction(tier.flat_amount or 0)
            )
            by_tier[number] = _TierShare(
                above, tier.to, so_far.quantity + units * use.share, so_far.amount + amount * use.share
            )
    total = sum((each.amount for each in by_tier.values()), NOTHING)
    return Priced(total * weight, by_tier, weight)


def _reached(tiers: Sequence[Tier], quantity: Fraction) -> Iterator[tuple[int, Tier, Decimal, Fraction]]:
    """The tiers that charge, each with where it starts and its units. The first also takes zero and less."""
    above = ZERO
    for number, tier in enumerate(tiers, 1):
        if tier.to is None or quantity <= Fraction(tier.to):
            yield number, tier, above, quantity if tier.type == "bulk" else quantity - Fraction(above)
            return
        if tier.type != "bulk":
            yield number, tier, above, Fraction(EXACT.subtract(tier.to, above))
        above = tier.to


def _charge(tier: Tier, above: Decimal, units: Fraction) -> Fraction:
    amount = Fraction(tier.amount or 0)
    if tier.type == "fee":
        return amount
    if tier.type == "bps":
        return units * Fraction(tier.percentage or 0) / 100
    if tier.type == "packaged":
        buckets = units / Fraction(tier.unit_count)
        whole = {"pay_in_full": math.ceil(buckets), "do_not_charge": math.trunc(buckets)}
        return amount * whole.get(tier.on_bucket_incomplete, buckets)
    if tier.to is not None:
        size = Fraction(tier.to) - (0 if tier.type == "bulk" else Fraction(above))
        if 0 < units < size:
            units = {"pay_in_full": size, "do_not_charge": NOTHING}.get(tier.on_tier_incomplete, units)
    return units * amount / Fraction(tier.unit_count)


def rounded(amount: Fraction) -> int:
    """Half up, which for a negative amount is away from zero."""
    magnitude = (2 * abs(amount.numerator) + amount.denominator) // (2 * amount.denominator)
    return magnitude if amount.numerator >= 0 else -magnitude


def tax_on(amount: int, percent: Decimal | None) -> int:
    return rounded(amount * Fraction(percent or 0) / 100)


def _spelt(amount: Fraction) -> str:
    return plain(Decimal(rounded(amount * 10**12)).scaleb(-12, EXACT))
