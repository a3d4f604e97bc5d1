"""Statements as CSV, with a row for each line and adjustment. Amounts are in the minor unit."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from itertools import islice

from meterline.base.http.replies import MAX_REPLY_BYTES
from meterline.base.storage import Store
from meterline.base.values.cells import cell_for
from meterline.base.values.instants import in_zone
from meterline.billing.statements import repository
from meterline.billing.statements.entries import entries_of
from meterline.billing.statements.schema import ExportQuery, Statement
from meterline.metering.customers.repository import CUSTOMERS, Customer, find

PAGE_STATEMENTS = 100

COLUMNS = """
    statement_id number subscription_id customer_id closed_at external_id customer_name item
    corrects_statement_id product_id product_name price_group_id price_group_name bound period_start
    period_end quantity currency currency_decimals amount_excluding_tax tax_amount total_amount
    type unit_name tax_rate unpriced_count waived_amount in_advance discount_id
""".split()  # noqa: SIM905


def csv_page(store: Store, workspace: str, query: ExportQuery) -> tuple[str, str | None]:
    """Oldest first, with the next page's cursor. Only the first has the header, so pages can be joined."""
    first, done = repository.position(query.cursor) if query.cursor else ("", 0)
    entries = list(islice(repository.indexed(store, workspace, query, first, False), PAGE_STATEMENTS + 1))
    customers = CUSTOMERS.find_many(store, workspace, {each["customer"] for each in entries})
    lines, room = [] if query.cursor else [csv_line(COLUMNS)], MAX_REPLY_BYTES - 1000
    for statement in repository.opened(store, workspace, entries[:PAGE_STATEMENTS]):
        # A deleted customer's id may have become one of another's names.
        customer = customers.get(statement.customer_id) or find(store, workspace, statement.customer_id)
        rows = enumerate(_rows(statement, customer.value if customer else None, query.timezone))
        for number, row in islice(rows, done if statement.id == first else 0, None):
            line = csv_line(row[name] for name in COLUMNS)
            if (room := room - len(json.dumps(line))) < 0:  # as Lambda counts it, at the most
                return "".join(lines), f"{statement.id}.{number}"
            lines.append(line)
    return "".join(lines), f"{entries[-1]['sk']}.0" if len(entries) > PAGE_STATEMENTS else None


def csv_line(values: Iterable[object]) -> str:
    csv.writer(line := io.StringIO()).writerow(map(cell_for, values))
    return line.getvalue()


def _rows(statement: Statement, customer: Customer | None, zone: str) -> Iterator[dict[str, object]]:
    for entry in entries_of(statement):
        charge, group = entry.charge, entry.charge.price_group
        yield (
            {"unpriced_count": None}
            | dict(statement)
            | dict(charge)
            | {
                "statement_id": statement.id,
                "closed_at": in_zone(statement.closed_at, zone),
                "external_id": customer and customer.external_id,
                "customer_name": customer and customer.name,
                "item": entry.name,
                "corrects_statement_id": entry.corrects,
                "product_id": charge.product_id or None,
                "price_group_id": group and group.id,
                "price_group_name": group and group.name,
                "bound": charge.adjustment,
                "period_start": in_zone(charge.period_start, zone),
                "period_end": in_zone(charge.period_end, zone),
                "amount_excluding_tax": entry.amount,
                "tax_amount": entry.tax_amount,
                "total_amount": entry.amount + entry.tax_amount,
                "waived_amount": charge.amount_excluding_tax if entry.is_waived else None,
            }
        )
