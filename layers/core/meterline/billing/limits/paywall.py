"""The one call for a paywall: how much of each limit is used, and whether the customer may go on."""

from collections.abc import Sequence

from meterline.base.storage import Store
from meterline.billing.credits.schema import remaining
from meterline.billing.credits.standing import Standing
from meterline.billing.limits.customer import Limits
from meterline.billing.limits.schema import CustomerLimits, shown
from meterline.metering.customers.accounts import account_of
from meterline.metering.series.whole_reads import until_whole


def read(store: Store, workspace: str, customer: str) -> CustomerLimits:
    def attempt() -> CustomerLimits:
        return as_it_stands(Limits.read(store, workspace, account_of(store, workspace, customer)))

    return until_whole(store, attempt)


def as_it_stands(limits: Limits) -> CustomerLimits:
    credits = limits.credits
    replies = [shown(each, limits.used(each).amount) for each in limits.present]
    standings = [credits.standing(each) for each in credits.balances.values()]
    is_blocked = any(each.reached and each.action == "block" for each in replies)
    return CustomerLimits(
        allowed=not (is_blocked or any(_refuses(limits, each, standings) for each in standings)),
        limits=replies,
        balances=remaining(standings),
    )


def _is_empty(standing: Standing) -> bool:
    now = standing.now
    return standing.starts_at <= now and standing.current.balance <= 0 and not standing.has_overage_at(now)


def _refuses(limits: Limits, standing: Standing, standings: Sequence[Standing]) -> bool:
    """One whose product has been dropped gives way to whatever else pays for the same events."""
    credits, now = limits.credits, standing.now
    if not (_is_empty(standing) and standing.is_dropped_at(now)):
        return _is_empty(standing)
    covered = {one.event_type for each in limits.present for one in each.counted}
    covered.update(one.event_type for each in standings if not _is_empty(each) for one in each.draws.terms)
    for subscription in (each for each in credits.subscriptions if each.cycle.life.holds(now)):
        sold = (credits.aggregators.get(each.aggregator_id or "") for each in subscription.held_at(now))
        covered.update(each.entity for each in sold if each)
    return covered.isdisjoint(each.event_type for each in standing.draws.terms)
