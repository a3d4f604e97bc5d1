"""What a subscription's period costs."""

from collections.abc import Callable, Sequence

from meterline.base.storage import Store
from meterline.base.values.calendar import Span
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.fields import Model
from meterline.base.values.instants import EARLIEST
from meterline.base.values.zones import LocalTime
from meterline.billing.prices.formula import tax_on
from meterline.billing.rating.contracts import Contract
from meterline.billing.rating.lines import ChargeLine, lines_of, units_of
from meterline.billing.rating.overall_steps import Amount, Sheet, take_overall_steps
from meterline.billing.rating.rater import Rater
from meterline.billing.subscriptions.phases import Floor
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
    pieces, time = subscription.pieces_at(at), Span(at, at + 1)
    return charges_for(store, workspace, contract, subscription, pieces, time, statements_of)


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
    time: Span,
    statements_of: StatementsOf,
) -> Charges:
    """Of the pieces, with the shortfalls that are due with the billing periods of the time."""
    floors, others = _behind_floors(subscription, pieces, time)
    billables = [contract.billable(subscription, each) for each in (*pieces, *others)]
    bills = Rater.of(store, workspace, contract).bills(billables)
    closed_by = [*statements_of(store, workspace, subscription, pieces), *(None for _ in others)]
    units = units_of(store, workspace, contract, billables)
    by_piece = [list(lines_of(*each, units)) for each in zip(billables, bills, closed_by, strict=True)]
    lines = [line for each in by_piece[: len(pieces)] for line in each]
    if subscription.phases:
        amounts = [
            Amount(piece.item.product_id, piece.span.start, subscription.counted_at(piece), _sum(own))
            for piece, own in zip((*pieces, *others), by_piece, strict=True)
        ]
        shown, earlier = Sheet(amounts[: len(pieces)]), Sheet(amounts[len(pieces) :])
        for floor in floors:
            (shown if floor.due > time.start else earlier).floors.append(
                contract.own_part(subscription, floor)
            )
        take_overall_steps(subscription.overall, [earlier, shown], EARLIEST)
        lines = [*lines, *shown.lines]
    amount = _sum(lines)
    tax = tax_on(amount, contract.customer.tax_rate)
    return Charges(
        lines=_fitting(lines),
        amount_excluding_tax=amount,
        tax_amount=tax,
        total_amount=amount + tax,
        currency=subscription.currency,
        currency_decimals=DECIMALS[subscription.currency],
    )


def _sum(lines: Sequence[ChargeLine]) -> int:
    return sum(each.amount_excluding_tax for each in lines)


def _behind_floors(
    subscription: Subscription, shown: Sequence[Piece], time: Span
) -> tuple[list[Floor], list[Piece]]:
    """The minimums and commitments to reckon, and the pieces that count towards them but are not shown."""
    overall, life = subscription.overall, subscription.overall.cycle.life
    if not (subscription.phases and (time := time.within(life)).length):
        return [], []
    last = overall.period_at(time.end - 1)
    due = min(
        subscription.cycle.grid(overall.at(time.end - 1).interval).period_at(time.end - 1).end, life.end
    )
    since = overall.reckoned_from(time.start, due)
    if not (floors := overall.floors_within(since, due)):
        return [], []
    known = {(each.item.claim, each.span) for each in shown}
    others = {
        (one.item.claim, one.span): one
        for each in subscription.pieces_between(since, last.end - 1)
        if since <= subscription.counted_at(each) < last.end
        for one in subscription.pool_of(each)
    }
    return floors, [each for name, each in others.items() if name not in known]


def _fitting(lines: list[ChargeLine]) -> list[ChargeLine]:
    """Too many go without what only explains their amounts: their parts, and then their tiers."""
    own = sum(len(each.tiers) for each in lines)
    if own > _MOST_TIERS:
        return [each.without_tiers() for each in lines]
    if own + sum(len(part.tiers) for each in lines for part in each.parts) > _MOST_TIERS:
        return [each.model_copy(update={"parts": []}) for each in lines]
    return lines
