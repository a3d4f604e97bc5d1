"""A row for each statement, with its dates in one zone. Amounts are in the minor unit."""

from decimal import Decimal

from meterline.base.values.instants import in_zone
from meterline.base.values.numbers import EXACT
from meterline.billing.statements.schema import Statement

Row = dict[str, str | int | Decimal | None]

SUMMARY_COLUMNS = (
    *("statement_id", "number", "subscription_id", "customer_id", "closed_at", "period_end"),
    *("currency", "currency_decimals", "amount_excluding_tax", "tax_amount", "total_amount"),
)


def major_units(amount: int, statement: Statement) -> Decimal:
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
