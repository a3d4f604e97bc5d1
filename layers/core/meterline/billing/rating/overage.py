"""Billing the credits that no grant has covered. They are priced as a sum of usage is."""

from collections.abc import Sequence
from dataclasses import replace

from meterline.base.storage import Store
from meterline.base.values.instants import LATEST
from meterline.base.values.numbers import EXACT
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.draws import Unsaved
from meterline.billing.prices.steps import Bill
from meterline.billing.products.credit_products import manual_draws
from meterline.billing.rating.contracts import Billable, Contract, Share
from meterline.billing.rating.pieces import bill_usage
from meterline.metering.meters import Meter, State
from meterline.metering.series.whole_reads import until_whole


def bill_overage(
    store: Store, workspace: str, contract: Contract, billables: Sequence[Billable]
) -> list[Bill]:
    def read() -> list[Bill]:
        credits = Credits(store, workspace, contract.customer.account, contract.subscriptions)
        return overage_bills(credits, billables)

    return until_whole(store, read)


def overage_bills(
    credits: Credits, billables: Sequence[Billable], unsaved: Unsaved = (), until: int = LATEST
) -> list[Bill]:
    """For the usage before `until`."""
    edges: dict[str, set[int]] = {}
    for each in billables:
        own = edges.setdefault(each.piece.item.product_id, set())
        for one in each.members:
            own.update(one.piece.span, *(share.span for share in each.shares(one.spans)))
        own.update(*(share.span for share in each.shares(each.pool_spans)))
    uncovered = {}
    for name, own in edges.items():
        standing = replace(credits.standing(credits.balance(name), max(own)), unsaved=unsaved)
        uncovered[name] = standing.unpaid_before({min(each, until) for each in own})

    def bill(billable: Billable) -> Bill:
        name = billable.piece.item.product_id

        def state(_: Meter, share: Share) -> State:
            start, end = (uncovered[name][min(each, until)] for each in share.span)
            return State(1, 1, 0, EXACT.subtract(end, start))

        return bill_usage(replace(billable, aggregator=manual_draws(credits.products[name])), state)

    return list(map(bill, billables))
