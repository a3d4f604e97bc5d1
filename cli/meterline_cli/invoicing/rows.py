"""Statements and their lines as they are shown. Amounts in a row are in the minor unit."""

from decimal import Decimal

from meterline.base.values.instants import in_zone, parse
from meterline.base.values.numbers import EXACT, plain
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.statements.entries import Entry
from meterline.billing.statements.schema import Adjustment, Statement, StatementFields

Row = dict[str, str | int | Decimal | None]

_BOUNDS = {
    "min_amount": "minimum charge",
    "max_amount": "maximum charge",
    "not_below_zero": "credit limited to the charge",
}
_SHORTFALLS = {
    "minimum_invoice_fee": "Shortfall from the minimum",
    "commitment": "Shortfall from the commitment",
}

SUMMARY_COLUMNS = (
    *("statement_id", "number", "subscription_id", "customer_id", "closed_at", "period_end"),
    *("currency", "currency_decimals", "amount_excluding_tax", "tax_amount", "total_amount"),
    "in_advance_until",
)


def major_units(amount: int, statement: StatementFields) -> Decimal:
    return Decimal(amount).scaleb(-statement.currency_decimals, EXACT)


def money(amount: int, statement: StatementFields) -> str:
    return f"{major_units(amount, statement):,f} {statement.currency}"


def in_advance_until(statement: StatementFields) -> str | None:
    """How far its lines reach beyond its `period_end`, at which those in advance only begin."""
    return max((each.period_end for each in statement.lines if each.in_advance), key=parse, default=None)


def summary_row(statement: Statement, zone: str) -> Row:
    ahead = in_advance_until(statement)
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
        "in_advance_until": ahead and in_zone(ahead, zone),
    }


def _quantity(quantity: Decimal) -> str:
    """An average has digits without end."""
    shown = f"{quantity:,.6f}".rstrip("0").rstrip(".")
    return shown if Decimal(shown.replace(",", "")) == quantity else f"about {shown}"


def description(entry: Entry, statement: StatementFields) -> str:
    """For the customer's invoice. It may depend on nothing but the statement."""
    charge = entry.charge
    line = charge.recount if isinstance(charge, Adjustment) else charge
    if charge.type == "discount":
        text = _discount(charge.product_name, line)
    elif charge.type in _SHORTFALLS:
        text = _SHORTFALLS[charge.type]
        if line and line.base_amount is not None:
            text += f" of {money(int(line.base_amount) + line.amount_excluding_tax, statement)}"
    else:
        text = _product(charge)
    return f"Adjustment: {text}" if entry.corrects else text


def _discount(name: str, line: ChargeLine | None) -> str:
    """Its name alone, such as "Launch", may not say what it is."""
    parts = [name] if "discount" in name.lower() else [name, "discount"]
    percent = line and line.discount_percent
    return ", ".join(parts) + (f": {plain(percent)}%" if percent else "")


def _product(charge: ChargeLine | Adjustment) -> str:
    parts = [charge.product_name]
    if charge.price_group and charge.price_group.name:
        parts.append(charge.price_group.name)
    if charge.adjustment:
        parts.append(_BOUNDS[charge.adjustment])
    if charge.type == "overage":
        parts.append("overage")
    if charge.in_advance:
        parts.append("in advance")
    if charge.type == "waived_before":
        parts.append("less what was waived")
    text = ", ".join(parts)
    # No line of release 0.2.0 has a type, so its items stay the same.
    if charge.type in ("usage", "seats", "overage"):
        text += f": {_quantity(charge.quantity)} {charge.unit_name or 'units'}"
    return text
