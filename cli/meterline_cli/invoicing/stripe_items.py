"""A statement's lines and adjustments in Stripe's terms. Pure.

An item depends on its statement alone, as Stripe refuses an idempotency key that comes with other values.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from meterline.base.clock import SECOND
from meterline.base.errors import Refused
from meterline.base.values.instants import parse
from meterline.billing.statements.entries import Entry, entries_of
from meterline.billing.statements.schema import Statement
from meterline_cli.invoicing.rows import description, money

MAX_AMOUNT = 10**12 - 1
_MAX_DESCRIPTION = 500

# From docs.stripe.com/currencies. Unlike ISO 4217, it gives ISK and UGX two decimals, and MGA none.
_CODES = {0: "BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF", 3: "BHD JOD KWD OMR TND"}
_DECIMALS = {code: decimals for decimals, codes in _CODES.items() for code in codes.split()}


@dataclass(frozen=True)
class InvoiceItem:
    statement_id: str
    name: str
    our_amount: int
    amount: int
    """In Stripe's minor unit."""
    currency: str
    description: str
    first_second: int
    last_second: int

    @property
    def reference(self) -> str:
        """Names the item in Stripe's metadata."""
        return f"{self.statement_id}/{self.name}"


def items_of(statement: Statement) -> list[InvoiceItem]:
    """All that are not zero, or none: a statement without one of its credits would overbill."""
    return [_item(statement, each) for each in entries_of(statement) if each.amount]


def _item(statement: Statement, entry: Entry) -> InvoiceItem:
    first = parse(entry.charge.period_start) // SECOND
    # Stripe's period includes its end, and ours does not.
    last = max(parse(entry.charge.period_end) // SECOND - 1, first)
    return InvoiceItem(
        statement_id=statement.id,
        name=entry.name,
        our_amount=entry.charge.amount_excluding_tax,
        amount=_amount(statement, entry),
        currency=statement.currency.lower(),
        description=description(entry, statement)[:_MAX_DESCRIPTION],
        first_second=first,
        last_second=last,
    )


def _amount(statement: Statement, entry: Entry) -> int:
    ours = entry.charge.amount_excluding_tax
    theirs = Fraction(ours * 10 ** _DECIMALS.get(statement.currency, 2), 10**statement.currency_decimals)
    shown = f"{entry.name} is {money(ours, statement)}"
    if theirs.denominator != 1:
        raise Refused(f"{shown}, but Stripe has fewer decimals for it; invoice this statement by hand")
    if abs(theirs) > MAX_AMOUNT:
        raise Refused(f"{shown}, which is more than Stripe can hold; invoice this statement by hand")
    return theirs.numerator


def check_last_digits(statement: Statement, unsent: Sequence[InvoiceItem]) -> None:
    """Stripe has asked for a last digit of 0 where there are three decimals, and rounding would misbill.

    What Stripe has taken already is not judged, or the user would be told to invoice it a second time.
    """
    odd = next((each for each in unsent if each.amount % 10), None)
    if odd and _DECIMALS.get(statement.currency) == 3:
        shown = money(odd.our_amount, statement)
        raise Refused(
            f"{odd.name} is {shown}, but Stripe asks for a last digit of 0 in {statement.currency}; "
            f"invoice {', '.join(each.name for each in unsent)} by hand"
        )
