"""What a subscription's period costs."""

from collections.abc import Callable, Sequence

from meterline.base.storage import Store
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.fields import Model
from meterline.base.values.zones import LocalTime
from meterline.billing.prices.formula import tax_on
from meterline.billing.rating.contracts import Contract
from meterline.billing.rating.lines import ChargeLine, lines_of, units_of
from meterline.billing.rating.rater import Rater
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.timeline import Piece
from meterline.metering.customers.repository import CUSTOMERS

StatementsOf = Callable[[Store, str, Subscription, Sequence[Piece]], list[str | None]]
"""Finds the id of the statement that holds each piece."""


_MOST_TIERS = 5000
"""So that a reply holds the two sets of charges that a preview has."""


class ChargesQuery(Model):
    at: LocalTime | None = None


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
    now = store.clock.now()
    at = query.at.in_zone(subscription.timezone, "at") if query.at else now
    contract = contract_with(store, workspace, subscription).as_at(max(at, now))
    subscription = subscription.as_at(max(at, now))
    return charges_for(store, workspace, contract, subscription, subscription.pieces_at(at), statements_of)


def contract_with(store: Store, workspace: str, subscription: Subscription) -> Contract:
    """The subscription may differ from the stored one."""
    customer = CUSTOMERS.get(store, workspace, subscription.customer_id).value
    return Contract.load(store, workspace, customer, subscription)


def charges_for(
    store: Store,
    workspace: str,
    contract: Contract,
    subscription: Subscription,
    pieces: Sequence[Piece],
    statements_of: StatementsOf,
) -> Charges:
    billables = [contract.billable(subscription, each) for each in pieces]
    bills = Rater(store, workspace, contract.customer.account.names).bills(billables)
    closed_by = statements_of(store, workspace, subscription, pieces)
    units = units_of(store, workspace, contract, billables)
    lines = [
        line for each in zip(billables, bills, closed_by, strict=True) for line in lines_of(*each, units)
    ]
    amount = sum(line.amount_excluding_tax for line in lines)
    tax = tax_on(amount, contract.customer.tax_rate)
    return Charges(
        lines=_fitting(lines),
        amount_excluding_tax=amount,
        tax_amount=tax,
        total_amount=amount + tax,
        currency=subscription.currency,
        currency_decimals=DECIMALS[subscription.currency],
    )


def _fitting(lines: list[ChargeLine]) -> list[ChargeLine]:
    """Too many go without what only explains their amounts: their parts, and then their tiers."""
    own = sum(len(each.tiers) for each in lines)
    if own > _MOST_TIERS:
        return [each.without_tiers() for each in lines]
    if own + sum(len(part.tiers) for each in lines for part in each.parts) > _MOST_TIERS:
        return [each.model_copy(update={"parts": []}) for each in lines]
    return lines
