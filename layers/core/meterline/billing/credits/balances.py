"""Opening, reading and changing balances and their grants."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import reduce
from typing import TypeVar, TypeVarTuple

from meterline.base.auth import Caller
from meterline.base.errors import Conflict, Invalid, NotFound, quoted
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import Planned, Store, Write
from meterline.base.values.changes import Changes, echoes
from meterline.base.values.ids import fingerprint, new_id
from meterline.base.values.instants import LATEST, iso
from meterline.base.values.numbers import EXACT, ZERO
from meterline.billing.credits import schema, transactions
from meterline.billing.credits.alerts import Alerts
from meterline.billing.credits.burn_down import Grant
from meterline.billing.credits.counting import counting
from meterline.billing.credits.customer import Credits, new_balance
from meterline.billing.credits.standing import Standing
from meterline.billing.credits.stored import Balance
from meterline.billing.products import credit_products
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.accounts import account_of
from meterline.metering.events import Identity, event_from
from meterline.metering.events.schema import MAX_AHEAD, SentEvent, accept
from meterline.metering.series.whole_reads import until_whole

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

MAX_BALANCES = 10
MAX_GRANTS = 5000
"""For one customer. Each spend replays them."""
MAX_EXPIRED_SHOWN = 10_000
"""Expired allowances in one reply, which leaves it room for all other grants."""


def on_credits(
    store: Store, workspace: str, customer: str, work: Callable[[Credits, *Ts], T], *given: *Ts
) -> T:
    def attempt() -> T:
        return work(Credits(store, workspace, account_of(store, workspace, customer)), *given)

    return until_whole(store, attempt)


def read(
    credits: Credits, product_id: str, query: schema.BalanceQuery, expired: int = MAX_EXPIRED_SHOWN
) -> schema.BalanceReply:
    at = query.at.in_zone(credits.zone, "at") if query.at else None
    if at and at > credits.now + 10 * MAX_AHEAD:
        raise Invalid("at", "is more than ten years ahead")
    return schema.shown(credits.customer, credits.standing(credits.balance(product_id), at or 0), at, expired)


def listed(credits: Credits, query: schema.BalancesQuery) -> Listing[schema.BalanceReply]:
    found = list(filter(query.admits, credits.balances.values()))
    share = MAX_EXPIRED_SHOWN // max(len(found[query.skip :][: query.take]), 1)
    return page_of(found, query, lambda each: read(credits, each.product_id, query, share))


def opening(credits: Credits, fields: schema.Opening) -> Planned[schema.BalanceReply]:
    stored = PRODUCTS.find(credits.store, credits.workspace, fields.product_id)
    if not stored or stored.value.type != "credit":
        raise Invalid("product_id", f"there is no credit product {quoted(fields.product_id)}")
    product = stored.value
    if product.id in credits.balances:
        raise Conflict("The customer has a balance of this product already; top it up instead")
    if product.status == "archived":
        raise Invalid("product_id", "is archived, so no balance of it can be opened")
    if len(credits.balances) >= MAX_BALANCES:
        raise Invalid(
            "product_id", f"would be one more than the {MAX_BALANCES} balances that a customer may have"
        )
    credits.add_product(product)
    balance = _with_settings(
        credits, new_balance(product, credits.now, iso(credits.now)), fields, fields.model_fields_set
    )
    if fields.current_balance:
        first = Grant(
            id=new_id("cdt", credits.now),
            credit_count=fields.current_balance,
            effective_at=credits.now if balance.starts_at is None else balance.starts_at,
        )
        balance = balance.model_copy(update={"grants": (first,)})
    writes, standing = _saving(credits, balance)
    writes += [stored.unchanged(), credit_products.using(credits.workspace, product.id)]
    return Planned(writes, schema.shown(credits.customer, standing))


def updating(
    credits: Credits, product_id: str, changes: Changes[schema.BalanceChanges]
) -> Planned[schema.BalanceReply]:
    old, fields = credits.balance(product_id), changes.onto(schema.BalanceChanges())
    now = read(credits, product_id, schema.BalanceQuery())
    _check_read_only(fields, now)
    if fields.starts_at and iso(fields.starts_at.in_zone(credits.zone, "starts_at")) == now.starts_at:
        fields = fields.model_copy(update={"starts_at": None})
    writes, standing = _saving(credits, _with_settings(credits, old, fields, changes.given))
    return Planned(writes, schema.shown(credits.customer, standing, expired=MAX_EXPIRED_SHOWN))


def _check_read_only(fields: schema.BalanceChanges, now: schema.BalanceReply) -> None:
    """A reply that is sent back may be out of date in what is left, but it still agrees with itself."""
    advice = "is read-only; use topup to add credits, and usage to take some away"
    known = {each.id: each for each in now.grants}
    for sent in fields.grants or ():
        if sent.id in known and not echoes(
            sent, known[sent.id].model_copy(update={"remaining": sent.remaining})
        ):
            raise Invalid("grants", advice)
    if (given := fields.current_balance) is None or echoes(given, now.current_balance):
        return
    left = reduce(EXACT.add, (each.remaining for each in fields.grants or ()), ZERO)
    if fields.grants is None or not echoes(max(given, ZERO), left):
        raise Invalid("current_balance", advice)


def _with_settings(
    credits: Credits, balance: Balance, fields: schema.Opening | schema.BalanceChanges, names: Collection[str]
) -> Balance:
    given = {name: getattr(fields, name) for name in ("name", "low_count_threshold") if name in names}
    if fields.starts_at:
        given["starts_at"] = fields.starts_at.in_zone(credits.zone, "starts_at")
    return balance.model_copy(update=given)


def topping_up(credits: Credits, product_id: str, fields: schema.TopUp) -> Planned[schema.Transaction]:
    balance, zone = credits.balance(product_id), credits.zone
    grant = Grant(
        id=new_id("cdt", credits.now),
        credit_count=fields.credit_count,
        effective_at=fields.effective_at.in_zone(zone, "effective_at")
        if fields.effective_at
        else credits.now,
        expires_at=fields.expires_at.in_zone(zone, "expires_at") if fields.expires_at else LATEST,
        priority=fields.priority,
    )
    if grant.is_void:
        raise Invalid("expires_at", f"must be after the grant takes effect, at {iso(grant.effective_at)}")
    top_ups = sum(not one.subscription_id for each in credits.balances.values() for one in each.grants)
    if top_ups >= MAX_GRANTS:
        raise Invalid(
            "credit_count", f"would be one more than the {MAX_GRANTS:,} grants that a customer may have"
        )
    writes, standing = _saving(credits, balance.model_copy(update={"grants": (*balance.grants, grant)}))
    return Planned(writes, transactions.of_grant(credits.customer.id, standing, grant))


def expiring(
    credits: Credits, product_id: str, grant_id: str, fields: schema.Expiry
) -> Planned[schema.Transaction]:
    balance = credits.balance(product_id)
    before = credits.standing(balance)
    if not (old := before.all_grants.find(grant_id, before.horizon)):
        raise NotFound(f"The balance has no grant {quoted(grant_id)}")
    if old.subscription_id in credits.customer.subscription_ids:
        raise Conflict(f"This is an allowance; change or cancel the subscription {old.subscription_id}")
    expires_at = fields.expires_at.in_zone(credits.zone, "expires_at") if fields.expires_at else LATEST
    grant = replace(old, expires_at=expires_at)
    grants = tuple(({each.id: each for each in balance.grants} | {grant.id: grant}).values())
    writes, standing = _saving(credits, balance.model_copy(update={"grants": grants}))
    return Planned(writes, transactions.of_grant(credits.customer.id, standing, grant))


def _saving(credits: Credits, balance: Balance) -> tuple[list[Write], Standing]:
    """It is looked at before as well, in case it has crossed a mark that nobody has seen yet."""
    alerts, balance = Alerts(credits), balance.model_copy(update={"updated_at": iso(credits.now)})
    if old := credits.balances.get(balance.product_id):
        alerts.look_at(credits.standing(old))
    alerts.look_at(standing := credits.standing(balance))
    # Grants move the overage that a limit on money counts.
    is_capped = credits.guard.limits and credits.guard.limits.has_money
    look = [CREDITS.reminding(credits.workspace, credits.account.id, credits.now)] if is_capped else []
    return [*alerts.writes(balance), *look], standing


def drawing(credits: Credits, product_id: str, fields: schema.ManualDraw) -> Planned[schema.Transaction]:
    """Unlike a spend, it may make the balance negative."""
    standing, customer_id = credits.standing(credits.balance(product_id)), credits.customer.id
    event_id = fields.event_id
    name = "cdt_" + fingerprint(customer_id, event_id, length=23) if event_id else new_id("cdt", credits.now)
    identity = Identity(credits.workspace, credit_products.DRAWS + product_id, name)
    if (item := credits.store.get(identity.key)) and (first := event_from(item).content):
        return Planned([], transactions.of_draw(customer_id, standing, first))
    record = {"id": name, "credits": fields.usage_retained, "event_id": event_id}
    sent = SentEvent(
        customer_id=customer_id, event_type=identity.event_type, timestamp=iso(credits.now), record=record
    )
    event = accept(sent, Caller(credits.workspace, frozenset()), credits.now)
    counted, alerts = counting(credits, event), Alerts(credits)
    alerts.look_at(standing)
    alerts.look_at(drawn := replace(standing, unsaved=counted.unsaved))
    writes = [*counted.writes, *alerts.writes(spend=counted.last_spend)]
    return Planned(writes, transactions.of_draw(customer_id, drawn, event.content))
