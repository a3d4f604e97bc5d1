"""Storing an event only if the customer's credits cover it."""

from dataclasses import replace

from meterline.base.errors import ApiError, Unavailable, quoted
from meterline.base.storage import Planned, Store
from meterline.base.storage.read_ahead import ReadAhead
from meterline.base.values.numbers import ZERO
from meterline.billing.credits.alerts import Alerts
from meterline.billing.credits.counting import counting
from meterline.billing.credits.customer import Credits, first_keys
from meterline.billing.credits.schema import Remaining, SpendReply
from meterline.billing.credits.standing import Standing
from meterline.metering.customers.accounts import Account, account_of, name_key
from meterline.metering.events import Incoming, Status, event_from
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.rollup.lease import Lease, is_held, lease_key
from meterline.metering.series import Series
from meterline.metering.series.checked_reads import Torn


class NotCovered(ApiError):
    status = 402

    def __init__(self, cause: str, standings: list[Standing]) -> None:
        super().__init__(f"{cause}; the event is not stored")
        self.details = {"balances": _remaining(standings)}


def spend(store: Store, event: Incoming) -> SpendReply:
    workspace = event.identity.workspace
    first, account = _begin(store, event)
    if not account.registered:
        raise NotCovered(f"There is no customer {quoted(account.id)}, and so no balance", [])
    turn = Series(workspace, event.identity.event_type, event.content.customer)
    first.read_ahead([*first_keys(workspace, account.id), lease_key(turn)])
    is_free = not is_held(first, turn)
    read_already = [(first, account)] if is_free else []

    def plan() -> Planned[SpendReply]:
        ahead, owner = read_already.pop() if read_already else _begin(store, event)
        return _plan(Credits(ahead, workspace, owner), event)

    with Lease(store, turn, busy=False, seen_free=is_free) as lease:
        return lease.commit(plan)


def _begin(store: Store, event: Incoming) -> tuple[Store, Account]:
    ahead, identity, name = ReadAhead(store), event.identity, event.content.customer
    workspace = identity.workspace
    ahead.read_ahead(
        [identity.key, name_key(workspace, name), EVENT_TYPES.key(workspace, identity.event_type)]
    )
    return ahead, account_of(ahead, workspace, name)


def _plan(credits: Credits, event: Incoming) -> Planned[SpendReply]:
    if not credits.is_sealed:
        raise Unavailable("Nothing is spent while usage is being rebuilt; run meterline audit --repair")
    event_type, item = event.identity.event_type, credits.store.get(event.identity.key)
    old = event_from(item).content if item else None
    old = old if old and old.customer in credits.account.names else None
    concerned, drawing, drawing_more = [], [], []
    for balance in credits.balances.values():
        standing = credits.standing(balance, event.content.timestamp)
        before, after = (standing.draws.of(event_type, each) for each in (old, event.content))
        if before is not None or after is not None:
            concerned.append(standing)
            drawing.append(after is not None)
            drawing_more.append((after or ZERO) > (before or ZERO))
    if not concerned:
        raise NotCovered("The customer has no balance that this event draws on, at its timestamp", [])
    if (status := event.status_over(item)) in (Status.UNCHANGED, Status.STALE):
        return Planned([], SpendReply(status=status, balances=_remaining(concerned)))
    counted, alerts = counting(credits, event), Alerts(credits)
    earlier = [replace(each, unsaved=counted.earlier) for each in concerned]
    spent = [replace(each, unsaved=counted.unsaved) for each in concerned]
    short = [
        more
        and not any(each.holds(event.content.timestamp) for each in new.overage)
        and new.owes_more_than(old)
        for old, new, more in zip(earlier, spent, drawing_more, strict=True)
    ]
    is_covered = any(draws and not lacks for draws, lacks in zip(drawing, short, strict=True))
    for was, will_be, lacks in zip(earlier, spent, short, strict=True):
        is_dropped = any(each.holds(event.content.timestamp) for each in was.dropped)
        if lacks and not (is_dropped and is_covered):
            # A refusal commits nothing that could fail, so it makes sure itself that nothing came between.
            if credits.has_changed(event.identity.key):
                raise Torn
            raise NotCovered(f"The balance of {was.balance.product_id} does not cover it", earlier)
        alerts.look_at(was)
        alerts.look_at(will_be)
    writes = [*counted.writes, *alerts.writes(spend=counted.last_spend)]
    return Planned(writes, SpendReply(status=status, balances=_remaining(spent)))


def _remaining(standings: list[Standing]) -> list[Remaining]:
    return [
        Remaining(product_id=each.balance.product_id, current_balance=each.current.balance)
        for each in standings
    ]
