"""What a subscription's period costs."""

from collections.abc import Callable, Iterator, Sequence

from meterline.base.storage import Store
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.fields import Model, Timestamp, Total
from meterline.base.values.instants import iso
from meterline.base.values.numbers import ZERO
from meterline.base.values.zones import LocalTime
from meterline.billing.prices.formula import TierAmount, tax_on
from meterline.billing.prices.plans import PriceGroup
from meterline.billing.prices.steps import Bill, Bound
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.rater import Rater
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.timeline import Piece
from meterline.metering.customers.repository import CUSTOMERS

StatementsOf = Callable[[Store, str, Subscription, Sequence[Piece]], list[str | None]]
"""Finds the id of the statement that holds each piece."""


class ChargesQuery(Model):
    at: LocalTime | None = None


class BilledElsewhere(Model):
    subscription_id: str
    period_start: Timestamp
    period_end: Timestamp


class ChargeLine(Model):
    product_id: str
    product_name: str
    price_group: PriceGroup | None = None
    adjustment: Bound | None = None
    """Marks the line that brings a product's price groups to its minimum or maximum."""
    period_start: Timestamp
    period_end: Timestamp
    quantity: Total = ZERO
    amount_excluding_tax: int
    amount_exact: str
    tiers: list[TierAmount] = []
    billed_elsewhere: list[BilledElsewhere] = []
    """The time in which another subscription bills this product's usage. Only on a piece's first line."""
    statement_id: str | None = None
    """Of the statement that closed the period."""


class Charges(Model):
    lines: list[ChargeLine]
    amount_excluding_tax: int
    tax_amount: int
    total_amount: int
    currency: str
    currency_decimals: int


def charges(
    store: Store, workspace: str, subscription_id: str, query: ChargesQuery, statements_of: StatementsOf
) -> Charges:
    subscription = SUBSCRIPTIONS.get(store, workspace, subscription_id).value
    at = query.at.in_zone(subscription.timezone, "at") if query.at else store.clock.now()
    return charges_for(store, workspace, subscription, subscription.pieces_at(at), statements_of)


def charges_for(
    store: Store,
    workspace: str,
    subscription: Subscription,
    pieces: Sequence[Piece],
    statements_of: StatementsOf,
) -> Charges:
    """The subscription may differ from the stored one."""
    customer = CUSTOMERS.get(store, workspace, subscription.customer_id).value
    contract = Contract.load(store, workspace, customer, subscription)
    billables = [contract.billable(subscription, each) for each in pieces]
    bills = Rater(store, workspace, customer.account.names).bills(billables)
    closed_by = statements_of(store, workspace, subscription, pieces)
    lines = [line for each in zip(billables, bills, closed_by, strict=True) for line in lines_of(*each)]
    amount = sum(line.amount_excluding_tax for line in lines)
    tax = tax_on(amount, customer.tax_rate)
    return Charges(
        lines=lines,
        amount_excluding_tax=amount,
        tax_amount=tax,
        total_amount=amount + tax,
        currency=subscription.currency,
        currency_decimals=DECIMALS[subscription.currency],
    )


def lines_of(billable: Billable, bill: Bill, statement_id: str | None) -> Iterator[ChargeLine]:
    item, span = billable.piece.item, billable.piece.span
    elsewhere = [
        BilledElsewhere(subscription_id=other, period_start=iso(part.start), period_end=iso(part.end))
        for other, part in billable.elsewhere
    ]
    for index, line in enumerate(bill.lines):
        yield ChargeLine(
            product_id=item.product_id,
            product_name=item.name,
            price_group=line.price_group,
            adjustment=None if line.type == "rate" else line.type,
            period_start=iso(span.start),
            period_end=iso(span.end),
            quantity=line.quantity,
            amount_excluding_tax=line.priced.amount,
            amount_exact=line.priced.amount_exact,
            tiers=line.priced.tiers,
            billed_elsewhere=[] if index else elsewhere,
            statement_id=statement_id,
        )
