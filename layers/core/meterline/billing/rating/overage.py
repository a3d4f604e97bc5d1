"""Billing the credits that no grant has covered. They are priced as a sum of usage is."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from meterline.base.storage import Store
from meterline.base.values.numbers import EXACT
from meterline.billing.credits.customer import Credits
from meterline.billing.prices.steps import Bill
from meterline.billing.products.credit_products import manual_draws
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.pieces import bill_usage
from meterline.metering.meters import State
from meterline.metering.series.whole_reads import until_whole


def bill_overage(
    store: Store, workspace: str, contract: Contract, billables: Sequence[Billable]
) -> list[Bill]:
    return until_whole(store, partial(_bills, store, workspace, contract, billables))


def _bills(store: Store, workspace: str, contract: Contract, billables: Sequence[Billable]) -> list[Bill]:
    credits = Credits(store, workspace, contract.customer.account, contract.subscriptions)
    edges: dict[str, set[int]] = {}
    for each in billables:
        own = edges.setdefault(each.piece.item.product_id, set())
        for one in each.members:
            own.update(one.piece.span, *(share.span for share in each.shares(one.spans)))
        own.update(*(share.span for share in each.shares(each.pool_spans)))
    uncovered = {
        name: credits.standing(credits.balance(name), max(own)).unpaid_before(own)
        for name, own in edges.items()
    }

    def bill(billable: Billable) -> Bill:
        name = billable.piece.item.product_id
        before, summed = uncovered[name], replace(billable, aggregator=manual_draws(credits.products[name]))
        return bill_usage(
            summed,
            lambda _, share: State(1, 1, 0, EXACT.subtract(before[share.span.end], before[share.span.start])),
        )

    return list(map(bill, billables))
