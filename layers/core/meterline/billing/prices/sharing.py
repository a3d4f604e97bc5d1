"""The bill of a piece that shares its period's tiers, flat amounts and bounds with other pieces. Pure.

The law: at the same prices, the pieces add up to what the uncut period costs. So each piece is a sum of bills
for the whole period at its own prices, in which all but its own part cancels out.
"""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from meterline.billing.prices.formula import NOTHING, Priced
from meterline.billing.prices.steps import Bill, Line, PartName


def summed(parts: Sequence[tuple[PartName, Fraction, Bill]]) -> Bill:
    """Line by line, and before any rounding."""
    lines: dict[tuple[bool, int | str], Line] = {}
    for name, factor, bill in parts:
        for index, line in enumerate(bill.lines):
            key = (False, index) if line.type == "rate" else (True, line.type)
            so_far = lines.get(key) or replace(line, priced=Priced(NOTHING), quantity=NOTHING)
            lines[key] = replace(
                so_far,
                priced=so_far.priced.plus(line.priced, factor),
                quantity=line.quantity if name == "all" else so_far.quantity + line.quantity * factor,
                parts=(*so_far.parts, (name, factor, line)),
            )
    return Bill([each for each in lines.values() if each.type == "rate" or each.priced.amount])


def not_below_zero(bills: Sequence[Bill]) -> list[Bill]:
    """A later piece that reaches a cheaper `bulk` tier credits earlier units at its own, dearer, prices."""
    *earlier, last = bills
    if (total := sum(each.amount for each in bills)) < 0:
        last = Bill([*last.lines, Line("not_below_zero", Priced(Fraction(-total)))])
    return [*earlier, last]
