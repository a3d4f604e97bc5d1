"""Statements and their lines as they are shown. Amounts in a row are in the minor unit."""

from decimal import Decimal

from meterline.base.values.instants import in_zone
from meterline.base.values.numbers import EXACT
from meterline.billing.statements.entries import Entry
from meterline.billing.statements.schema import Statement, StatementFields

Row = dict[str, str | int | Decimal | None]

_BOUNDS = {
    "min_amount": "minimum charge",
    "max_amount": "maximum charge",
    "not_below_zero": "credit limited to the charge",
}

SUMMARY_COLUMNS = (
    *("statement_id", "number", "subscription_id", "customer_id", "closed_at", "period_end"),
    *("currency", "currency_decimals", "amount_excluding_tax", "tax_amount", "total_amount"),
)


def major_units(amount: int, statement: StatementFields) -> Decimal:
    return Decimal(amount).scaleb(-statement.currency_decimals, EXACT)


def summary_row(statement: Statement, zone: str) -> Row:
    return {
        "statement_id": statement.id,
        "number": statement.number,
        "subscription_id": statement.subscription_id,
        "customer_id": statement.customer_id,
        "closed_at": in_zone(statement.closed_at, zone),
        "period_end": in_zone(statement.period_end, zone),
        "currency": statement.currency,
        "currency_decimals": statement.currency_decimals,
        "amount_excluding_tax": statement.amount_excluding_tax,
        "tax_amount": statement.tax_amount,
        "total_amount": statement.total_amount,
    }


def _quantity(quantity: Decimal) -> str:
    """An average has digits without end."""
    shown = f"{quantity:,.6f}".rstrip("0").rstrip(".")
    return shown if Decimal(shown.replace(",", "")) == quantity else f"about {shown}"


def description(entry: Entry) -> str:
    charge, parts = entry.charge, [entry.charge.product_name]
    if charge.price_group and charge.price_group.name:
        parts.append(charge.price_group.name)
    if charge.adjustment:
        parts.append(_BOUNDS[charge.adjustment])
    if charge.type == "waived_before":
        parts.append("less what was waived")
    text = ", ".join(parts)
    if charge.type in ("usage", "seats"):  # which no line of release 0.2.0 has, so its items stay the same
        text += f": {_quantity(charge.quantity)} {charge.unit_name or 'units'}"
    if entry.corrects:
        text = f"Adjustment: {text}"
    return text
