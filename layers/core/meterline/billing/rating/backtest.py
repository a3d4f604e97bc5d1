"""What stored usage would have cost at another price, a page of customers at a time.

The cursor carries the totals so far, so the last page has the grand total and nothing is stored.
"""

import base64
from collections.abc import Sequence

from meterline.base.clock import SECOND
from meterline.base.storage import Store, chunks
from meterline.base.values.currencies import DECIMALS
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.products.schema import check_prices
from meterline.billing.products.subscribers import subscribers
from meterline.billing.rating.backtest_schema import (
    Backtest,
    BacktestRequest,
    CustomerComparison,
    Position,
    Totals,
)
from meterline.billing.rating.customer_backtest import CustomerBacktest
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.accounts import accounts_of

PAGE_TIME = 8 * SECOND


def backtest(store: Store, workspace: str, request: BacktestRequest) -> Backtest:
    stop_at = store.clock.now() + PAGE_TIME
    product = PRODUCTS.get(store, workspace, request.product_id).value
    aggregator = (
        AGGREGATORS.get(store, workspace, product.aggregator_id).value if product.aggregator_id else None
    )
    check_prices(request.prices, aggregator, "prices")
    subscribed: dict[str, list[str]] = {}
    for customer, subscription in subscribers(store, workspace, product.id):
        subscribed.setdefault(customer, []).append(subscription)
    candidate = CustomerBacktest(store, workspace, request, product, aggregator, subscribed)
    names = subscribed.keys() | candidate.names_with_usage()
    waiting = sorted(name for name in names if name > request.cursor.after)
    data, skipped, done = list[CustomerComparison](), 0, 0
    for some in chunks(waiting[: request.take], 2 * store.threads):
        accounts = accounts_of(store, workspace, some)
        # A customer with several names is taken at the first of them.
        due = [each for name, each in accounts.items() if name == min(names.intersection(each.names))]
        compared = store.each(candidate.compare, due)
        data += [each for each in compared if each]
        skipped, done = skipped + compared.count(None), done + len(some)
        if store.clock.now() > stop_at:
            break
    total, more = _added(request.cursor.total, data, skipped), done < len(waiting)
    position = Position(after=waiting[done - 1], total=total).model_dump_json() if more else ""
    return Backtest(
        data=data,
        total=total,
        currency=candidate.currency,
        currency_decimals=DECIMALS[candidate.currency],
        has_more=more,
        next_cursor=base64.urlsafe_b64encode(position.encode()).decode() or None,
    )


def _added(total: Totals, page: Sequence[CustomerComparison], skipped: int) -> Totals:
    current = total.current_amount + sum(each.current_amount for each in page)
    candidate = total.candidate_amount + sum(each.candidate_amount for each in page)
    return Totals(
        customers=total.customers + len(page),
        skipped=total.skipped + skipped,
        current_amount=current,
        candidate_amount=candidate,
        difference=candidate - current,
    )
