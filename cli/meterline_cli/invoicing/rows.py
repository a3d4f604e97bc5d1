"""Statements as rows, with their dates in one zone. Amounts are in the minor unit, as in the API."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import TextIO

from meterline.base.values.cells import cell_for
from meterline.base.values.numbers import EXACT
from meterline.billing.statements.entries import entries_of
from meterline.billing.statements.schema import Statement
from meterline.metering.customers.repository import Customer
from meterline_cli.output import in_zone

Row = dict[str, str | int | Decimal | None]

_IDENTITY = ("statement_id", "number", "subscription_id", "customer_id", "closed_at")
_AMOUNTS = ("currency", "currency_decimals", "amount_excluding_tax", "tax_amount", "total_amount")
SUMMARY_COLUMNS = (*_IDENTITY, "period_end", *_AMOUNTS)
ENTRY_COLUMNS = (
    *_IDENTITY,
    "external_id",
    "customer_name",
    "item",
    "corrects_statement_id",
    "product_id",
    "product_name",
    "price_group_id",
    "price_group_name",
    "bound",
    "period_start",
    "period_end",
    "quantity",
    *_AMOUNTS,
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


def entry_rows(statement: Statement, customer: Customer | None, zone: str) -> Iterator[Row]:
    summary = summary_row(statement, zone)
    for entry in entries_of(statement):
        charge, group = entry.charge, entry.charge.price_group
        yield summary | {
            "external_id": customer.external_id if customer else None,
            "customer_name": customer.name if customer else None,
            "item": entry.name,
            "corrects_statement_id": entry.corrects,
            "product_id": charge.product_id,
            "product_name": charge.product_name,
            "price_group_id": group.id if group else None,
            "price_group_name": group.name if group else None,
            "bound": charge.adjustment,
            "period_start": in_zone(charge.period_start, zone),
            "period_end": in_zone(charge.period_end, zone),
            "quantity": charge.quantity,
            "amount_excluding_tax": charge.amount_excluding_tax,
            "tax_amount": entry.tax_amount,
            "total_amount": charge.amount_excluding_tax + entry.tax_amount,
        }


def write_csv(target: TextIO, columns: Sequence[str], rows: Iterable[Row]) -> int:
    """Returns the number of rows."""
    writer, count = csv.writer(target), 0
    writer.writerow(columns)
    for row in rows:
        writer.writerow([cell_for(row[name]) for name in columns])
        count += 1
    return count
