"""The events behind one line of charges or of a statement."""

from meterline.base.errors import NotFound
from meterline.base.http.lists import Listing, Paging, listing
from meterline.base.storage import Store
from meterline.base.values.calendar import ALL_TIME
from meterline.base.values.fields import Instant, MadeId
from meterline.billing.products.schema import ProductIdInQuery
from meterline.billing.rating.contracts import Contract, Share
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.usage.event_lists import UsageEvent, list_counted
from meterline.metering.usage.selection import Selection


class LineQuery(Paging):
    product_id: ProductIdInQuery
    period_start: Instant
    price_group_id: MadeId | None = None
    """The id of the line's `price_group`, if it has one."""


def line_events(store: Store, workspace: str, subscription_id: str, query: LineQuery) -> Listing[UsageEvent]:
    """As they are now, newest first, without those that another subscription bills."""
    subscription = SUBSCRIPTIONS.get(store, workspace, subscription_id).value
    customer = CUSTOMERS.get(store, workspace, subscription.customer_id).value
    if not (piece := subscription.piece_from(query.product_id, query.period_start)):
        raise NotFound("The subscription does not bill this product at that time")
    billable = Contract.load(store, workspace, customer).billable(subscription, piece)
    if not (aggregator := billable.aggregator):
        return listing([], 0, query)
    meters = {
        rate.price_group.id if rate.price_group else None: meter
        for rate, meter, _ in piece.item.tariff.rates_for(aggregator, None)
    }
    if query.price_group_id not in meters:
        raise NotFound("The subscription has no such price group for this product")
    shares = [Share(ALL_TIME)] if billable.is_seats and billable.spans else billable.shares(billable.spans)
    events: list[UsageEvent] = []
    total = 0
    for span, but in reversed(shares):
        names = [each for each in customer.account.names if each not in but]
        selection = Selection(store, workspace, aggregator.entity, meters[query.price_group_id].kept, names)
        rest = query.model_copy(update={"skip": max(query.skip - total, 0), "take": query.take - len(events)})
        part = list_counted(aggregator, selection, span, rest)
        events += part.data
        total += part.meta.total
    return listing(events, total, query)
