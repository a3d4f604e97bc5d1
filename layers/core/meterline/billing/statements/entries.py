"""A statement's lines and adjustments as one list, which adds up to its totals. Pure."""

from collections.abc import Iterator
from dataclasses import dataclass

from meterline.billing.prices.formula import tax_on
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.statements.schema import Adjustment, StatementFields


@dataclass(frozen=True)
class Entry:
    name: str
    """Its place in the statement. Pushes are recorded under it, so it can never change."""
    charge: ChargeLine | Adjustment
    tax_amount: int

    @property
    def corrects(self) -> str | None:
        return self.charge.statement_id or None if isinstance(self.charge, Adjustment) else None

    @property
    def is_waived(self) -> bool:
        return isinstance(self.charge, Adjustment) and self.charge.waived

    @property
    def amount(self) -> int:
        return 0 if self.is_waived else self.charge.amount_excluding_tax


def entries_of(statement: StatementFields) -> Iterator[Entry]:
    """Tax is rounded once for all lines, so each gets what it adds to the tax on those above it."""
    amount_so_far = tax_so_far = 0
    for number, line in enumerate(statement.lines, 1):
        amount_so_far += line.amount_excluding_tax
        tax = tax_on(amount_so_far, statement.tax_rate) - tax_so_far
        tax_so_far += tax
        yield Entry(f"line-{number}", line, tax)
    for number, adjustment in enumerate(statement.adjustments, 1):
        yield Entry(f"adjustment-{number}", adjustment, 0 if adjustment.waived else adjustment.tax_amount)
