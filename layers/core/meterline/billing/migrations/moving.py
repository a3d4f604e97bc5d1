"""Moving one subscription. It is a `PUT` of the plan, except that changes before its date stay."""

from meterline.base.errors import Conflict
from meterline.base.storage import Planned, Store, Stored
from meterline.base.values.calendar import Span
from meterline.base.values.changes import Changes
from meterline.base.values.instants import iso
from meterline.base.values.zones import GivenTime
from meterline.billing.credits.subscriptions import within_allowances
from meterline.billing.limits.aggregators import following
from meterline.billing.migrations.schema import MigrationComparison, MigrationSummary
from meterline.billing.plans import subscribing
from meterline.billing.plans.subscribing import OnSale
from meterline.billing.rating.charges import charges_for, contract_with
from meterline.billing.subscriptions import amendments
from meterline.billing.subscriptions import repository as subscriptions
from meterline.billing.subscriptions.amending import applied_at
from meterline.billing.subscriptions.phases import Phase
from meterline.billing.subscriptions.schema import ItemFields, SubscriptionChanges
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.terms import Terms


def moving(
    store: Store, workspace: str, stored: Stored[Subscription], migration: MigrationSummary
) -> Planned[MigrationComparison | None] | None:
    """None if there is nothing to do. An `Invalid` or a `Conflict` says why it has to stay."""
    old, now = stored.value, store.clock.now()
    if not old.phases:
        return None
    ahead = [old.overall.at(now), *(each for each in old.phases if each.since > now)]
    on_plan = [
        each for each in ahead if each.plan and each.plan.id == migration.plan_id and each.since < old.end
    ]
    if old.end <= now or not on_plan:
        return None
    if on_plan[0].plan and on_plan[0].plan.version >= migration.plan_version:
        return None
    offer = OnSale.load(store, workspace, migration.plan_id)
    if offer.plan.version != migration.plan_version:
        raise Conflict("The plan has changed since this migration began; start another")
    # One that has yet to join the plan has no period of it in progress.
    joined = on_plan[0].since
    today = max(now, joined) if migration.apply_at == "next_period" else now
    instant = max(_instant(store, workspace, old, offer, migration.apply_at, today), joined)
    phase = old.overall.at(instant)
    if phase.plan and phase.plan.id == migration.plan_id and phase.plan.version == migration.plan_version:
        return None
    _check_free(migration, [phase, *(each for each in old.phases if each.since > instant)])
    own = {name: _as_given(phase, name) for name in phase.own_terms}
    changes = Changes(SubscriptionChanges, {**own, "plan_id": migration.plan_id, "apply_at": iso(instant)})
    # As if the changes that come before it had been made already.
    writes, new = subscribing.edited(store, workspace, old, changes, max(now, instant - 1))
    pending = [
        *(each for each in (*old.pending(now), instant) if max(now, old.start) < each <= instant),
        new.pending_at,
    ]
    new = new.model_copy(update={"pending_at": min(filter(None, pending), default=None)})
    saved = within_allowances(
        store, workspace, subscriptions.saving(store, workspace, stored, new, now, writes)
    )
    if migration.dry_run:
        return Planned([], _compared(store, workspace, old, new, now))
    return Planned(following(store, workspace, saved).writes, None)


def _instant(
    store: Store, workspace: str, old: Subscription, offer: OnSale, apply_at: str | int, now: int
) -> int:
    if apply_at not in ("now", "next_period"):
        apply_at = iso(max(GivenTime(apply_at).in_zone(old.timezone, "apply_at"), old.start))
    fields = [ItemFields(**dict(each)) for each in offer.plan.products]
    wanted = Terms(store, workspace, fields, whole=True).items(offer.plan.currency, old.current(now))
    return applied_at(old, GivenTime(apply_at), wanted, now)


def _check_free(migration: MigrationSummary, phases: list[Phase]) -> None:
    """Of the phases that the move would replace."""
    if any(not each.plan or each.plan.id != migration.plan_id for each in phases):
        raise Conflict("It has a pending change to another plan, or to none")
    own = sorted({name for each in phases for name in each.own_terms})
    if "products" in own or (own and not migration.keep_own_terms):
        raise Conflict(f"It has terms of its own: {', '.join(own)}")
    if any(_as_given(each, name) != _as_given(phases[0], name) for each in phases for name in own):
        raise Conflict(f"It has a pending change to terms of its own: {', '.join(own)}")


def _as_given(phase: Phase, name: str) -> object:
    return [each.discount for each in phase.discounts] if name == "discounts" else getattr(phase, name)


def _compared(
    store: Store, workspace: str, old: Subscription, new: Subscription, now: int
) -> MigrationComparison:
    """Against the same subscription, had it always had the terms that it is moved to."""
    old, period = old.as_at(now), old.overall.period_at(now)
    if period.start > old.start:
        period = old.overall.period_at(period.start - 1)
    period = period.within(old.cycle.life)
    items = (amendments.begun(each, old.start) for each in amendments.latest(new.items))
    running = tuple(each for each in new.phases[-1].discounts if each.ends_at > period.start)
    phase = new.phases[-1].model_copy(update={"since": old.start, "discounts": running})
    as_if = new.with_items(items).model_copy(update={"phases": (phase,), "pending_at": None})
    last = Span(period.end - 1, period.end)
    current, candidate = (
        charges_for(
            store,
            workspace,
            contract_with(store, workspace, each),
            each,
            each.pieces_at(last.start),
            last,
            lambda _store, _workspace, _subscription, pieces: [None for _ in pieces],
        ).amount_excluding_tax
        for each in (old, as_if)
    )
    return MigrationComparison(
        subscription_id=old.id,
        customer_id=old.customer_id,
        period_start=iso(period.start),
        period_end=iso(period.end),
        current_amount=current,
        candidate_amount=candidate,
        difference=candidate - current,
    )
