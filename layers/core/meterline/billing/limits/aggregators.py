"""What limits need of their aggregators: that the rollup follows them, and that they stay."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from meterline.base.errors import Conflict
from meterline.base.storage import Planned, Query, Store, Table, commit
from meterline.billing.plans.repository import PLANS
from meterline.billing.subscriptions.limits import aggregator_ids, limiting_key
from meterline.billing.subscriptions.repository import saved_by
from meterline.billing.subscriptions.schema import SubscriptionReply
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.aggregators.uses import MeterChanges


def following(store: Store, workspace: str, plan: Planned[SubscriptionReply]) -> Planned[SubscriptionReply]:
    """Before a subscription is saved, as its own commit has no room. That may then have to be made again."""
    subscription = saved_by(plan)
    limits = subscription.limits_from(store.clock.now())
    names = aggregator_ids(limits)
    if not all(each.aggregator_id for each in limits):
        names.update(each.aggregator_id for each in subscription.items if each.aggregator_id)
    for name in sorted(names):
        commit(store.afresh(), partial(_following, store.afresh(), workspace, name))
    return plan


def _following(store: Store, workspace: str, aggregator_id: str) -> Planned[None]:
    meters = MeterChanges(store, workspace)
    if meters.uses(aggregator_id).is_limited or not (
        stored := AGGREGATORS.find(store, workspace, aggregator_id)
    ):
        return Planned([], None)
    meters.limit(stored.value)
    return Planned([stored.unchanged(), *meters.writes()], None)


def refuse_if_limited(store: Store, workspace: str, aggregator_id: str, what: str) -> None:
    """After the aggregator has been read. A new limit rewrites it, so one that slips in fails the commit."""
    if owner := next(_owners(store, workspace, aggregator_id), None):
        raise Conflict(f"The {owner} has a limit on this aggregator; remove that before you {what}")


def _owners(store: Store, workspace: str, aggregator_id: str) -> Iterator[str]:
    for plan in (each.value for each in PLANS.all(store, workspace)):
        if aggregator_id in aggregator_ids(plan.limits):
            yield f"plan {plan.id}"
    links = store.items(Query(Table.CONTROL, limiting_key(workspace, aggregator_id, "").pk), 100)
    while some := [each["sk"] for each in islice(links, 100)]:
        for name, each in SUBSCRIPTIONS.find_many(store, workspace, some).items():
            if aggregator_id in aggregator_ids(each.value.limits_from(store.clock.now())):
                yield f"subscription {name}"
