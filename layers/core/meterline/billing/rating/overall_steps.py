"""The steps of rating that act on all products together: discounts, the minimum, the commitment. Pure.

They go by amounts alone, so whatever moves a line moves them too. Each amount belongs to one billing period:
the one with which it is billed. So the pieces of a period stay together, however that is cut.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from meterline.base.values.calendar import Span
from meterline.base.values.instants import iso
from meterline.base.values.numbers import as_decimal
from meterline.billing.prices.formula import NOTHING, rounded
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.subscriptions.phases import Floor, Granted, Phases

_NAMES = {"minimum_invoice_fee": "Minimum", "commitment": "Commitment"}


class Amount(NamedTuple):
    """Of a line for a product, or of an adjustment to one."""

    product_id: str
    start: int
    counted_at: int
    """An instant of its billing period."""
    amount: int


@dataclass(eq=False)
class Sheet:
    """One statement, or a set of charges."""

    charges: Sequence[Amount]
    floors: list[Floor] = field(default_factory=list)
    """Those whose shortfall it bills."""
    lines: list[ChargeLine] = field(default_factory=list)
    """What the steps add."""
    discounted: int = 0
    """What discounts have taken off it, to begin with in the billing periods that are not reckoned."""


class _Sold(NamedTuple):
    product_id: str
    start: int


@dataclass
class _Reckoning:
    phases: Phases
    sheets: Sequence[Sheet]
    amounts: dict[Span, dict[Sheet, Counter[_Sold]]]
    """For products, by billing period."""
    totals: Counter[Span]
    """What each billing period comes to after the steps so far."""


def take_overall_steps(phases: Phases, sheets: Sequence[Sheet], since: int) -> None:
    """For the billing periods from `since` on. The sheets are oldest first, and hold all their charges."""
    amounts: dict[Span, dict[Sheet, Counter[_Sold]]] = defaultdict(lambda: defaultdict(Counter))
    totals = Counter[Span]()
    for sheet in sheets:
        for each in sheet.charges:
            if each.counted_at >= since:
                period, sold = phases.period_at(each.counted_at), _Sold(each.product_id, each.start)
                amounts[period][sheet][sold] += each.amount
                totals[period] += each.amount
    reckoning = _Reckoning(phases, sheets, amounts, totals)
    for step in OVERALL_STEPS:
        step(reckoning)


def _take_off_discounts(reckoning: _Reckoning) -> None:
    """A period can be on two statements. The second gets what the first has left of a fixed discount.

    A statement can be negative in one of its periods. That limits the discounts of the others.
    """
    gross = {sheet: sum(each.amount for each in sheet.charges) for sheet in reckoning.sheets}
    for period, sheets in sorted(reckoning.amounts.items(), key=lambda each: each[0]):
        used = Counter[str]()
        for sheet, amounts in sheets.items():
            left = {sold: Fraction(amount) for sold, amount in amounts.items()}
            for granted, own in _discounts_on(reckoning.phases, period, left):
                discount, base = granted.discount, sum((left[each] for each in own), NOTHING)
                fixed = discount.discount_amount and int(discount.discount_amount) - used[granted.id]
                asked = base * Fraction(discount.discount_percent or 0) / 100 + Fraction(fixed or 0)
                room = min(sum(left.values(), NOTHING), Fraction(gross[sheet] - sheet.discounted))
                if (taken := rounded(min(asked, base, room))) <= 0:
                    continue
                share = taken / sum((max(left[each], NOTHING) for each in own), NOTHING)
                left |= {each: left[each] * (1 - share) for each in own if left[each] > 0}
                used[granted.id] += taken
                sheet.discounted += taken
                reckoning.totals[period] -= taken
                span = period.within(reckoning.phases.cycle.life)
                sheet.lines.append(
                    _discount_line(granted, span if span.length else period, base, fixed, taken)
                )


def _discounts_on(
    phases: Phases, period: Span, sold: Iterable[_Sold]
) -> Iterator[tuple[Granted, list[_Sold]]]:
    """A line gets the discounts that hold at its start. A fixed one has to hold in the billing period too."""
    found: dict[str, tuple[Granted, list[_Sold]]] = {}
    for each in sorted(sold, key=lambda each: each.start):
        nearest = min(max(each.start, period.start), period.end - 1)
        for granted in phases.at(each.start).discounts:
            products = granted.discount.product_ids
            own = found.setdefault(granted.id, (granted, []))[1]
            instants = (each.start, nearest) if granted.discount.discount_amount else (each.start,)
            holds = all(at < granted.ends_at and granted in phases.at(at).discounts for at in instants)
            if holds and (not products or each.product_id in products):
                own.append(each)
    return iter(found.values())


def _make_up_minimums(reckoning: _Reckoning) -> None:
    for sheet in reckoning.sheets:
        for floor in (each for each in sheet.floors if each.type == "minimum_invoice_fee"):
            period = reckoning.phases.period_at(floor.span.start)
            reckoning.totals[period] += _make_up(sheet, floor, reckoning.totals[period])


def _make_up_commitments(reckoning: _Reckoning) -> None:
    """A billing period counts towards the term in which it ends."""
    end = reckoning.phases.cycle.life.end
    for sheet in reckoning.sheets:
        for floor in (each for each in sheet.floors if each.type == "commitment"):
            spent = sum(
                total
                for period, total in reckoning.totals.items()
                if period.within(floor.span).length and min(period.end, end) <= floor.whole.end
            )
            _make_up(sheet, floor, spent)


OVERALL_STEPS = (_take_off_discounts, _make_up_minimums, _make_up_commitments)


def _discount_line(
    granted: Granted, span: Span, base: Fraction, fixed: Decimal | int | None, taken: int
) -> ChargeLine:
    return ChargeLine(
        type="discount",
        product_id="",
        product_name=granted.discount.name,
        period_start=iso(span.start),
        period_end=iso(span.end),
        amount_excluding_tax=-taken,
        amount_exact=str(-taken),
        base_amount=as_decimal(base),
        discount_id=granted.id,
        discount_percent=granted.discount.discount_percent,
        discount_amount=Decimal(fixed) if fixed else None,
    )


def _make_up(sheet: Sheet, floor: Floor, spent: int) -> int:
    """Returns the shortfall."""
    if (short := rounded(sum((each.limit for each in floor.parts), NOTHING)) - spent) <= 0:
        return 0
    sheet.lines.append(
        ChargeLine(
            type=floor.type,
            product_id="",
            product_name=_NAMES[floor.type],
            period_start=iso(floor.span.start),
            period_end=iso(floor.span.end),
            amount_excluding_tax=short,
            amount_exact=str(short),
            base_amount=Decimal(spent),
            bounds=[each.shown for each in floor.parts],
        )
    )
    return short
