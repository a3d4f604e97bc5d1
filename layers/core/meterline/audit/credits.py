"""Checking the saved sums of balances and limits, and that the schedule will look at them."""

from contextlib import suppress

from meterline.audit import UNREADABLE, Audit
from meterline.base.auth import workspaces
from meterline.base.storage import Delete, Put
from meterline.base.values.instants import LATEST
from meterline.billing.credits.balances import on_credits
from meterline.billing.credits.customer import Credits
from meterline.billing.ingest.reviews import review
from meterline.billing.limits.customer import Limits
from meterline.billing.limits.marks import entry_key
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.meters.registry import EVENT_TYPES
from meterline.metering.series.sums import sums_key


def check_credits(audit: Audit) -> None:
    store = audit.store
    for workspace in (each.name for each in workspaces.every(store)):
        has_credits = any(each.value.type == "credit" for each in PRODUCTS.all(store, workspace))
        if has_credits or _has_limits(audit, workspace):
            for item in store.items(CUSTOMERS.query(workspace)):
                name = f"the customer {item['sk']} of the workspace {workspace}"
                with audit.going_on(f"the credits and limits of {name} cannot be checked"):
                    on_credits(store, workspace, item["sk"], _check, audit, name)


def _has_limits(audit: Audit, workspace: str) -> bool:
    for item in audit.store.items(EVENT_TYPES.query(workspace)):
        with suppress(*UNREADABLE):  # that is another check's finding
            if EVENT_TYPES.parse(item).value.drawn_on:
                return True
    return False


def _check(credits: Credits, audit: Audit, name: str) -> None:
    store, workspace, customer_id = audit.store, credits.workspace, credits.account.id
    limits = Limits(credits)
    event_types = {*credits.event_types, *limits.notes().event_types}
    differing = [each for each in credits.balances if _differs(credits, each)]
    for owner in (*differing, *_differing_subscriptions(limits)):
        audit.found(f"the saved usage of {owner} for {name} differs from a recount")
        for each in credits.series(event_types) if audit.repair else ():
            store.write(Delete(sums_key(each, owner)))
    look = credits.guard.next_look
    reminder = CREDITS.reminding(workspace, customer_id, look)
    if credits.now < look < LATEST and not store.get(reminder.key) and not credits.has_changed():
        audit.found(f"nothing reminds the schedule of the credits and limits of {name}")
        if audit.repair:
            store.write(reminder)
    entry, notes = entry_key(workspace, customer_id), credits.guard.limits
    if notes and notes.is_listed and not store.get(entry) and not credits.has_changed():
        audit.found(f"{name} is past a mark, and is not listed")
        if audit.repair:
            store.write(Put(entry, {}))
    if audit.repair and (credits.balances or limits.present):  # what was rebuilt has announced nothing
        review(store, workspace, credits.account)


def _differs(credits: Credits, product_id: str) -> bool:
    balance = credits.balances[product_id]
    recounted = credits.standing(balance, saved_sums=False).drawn
    try:
        return credits.standing(balance).drawn != recounted
    except UNREADABLE:
        return True


def _differing_subscriptions(limits: Limits) -> list[str]:
    recount, found = Limits(limits.credits, saved_sums=False), dict[str, bool]()
    for saved, recounted in zip(limits.present, recount.present, strict=True):
        if not saved.read:
            continue
        expected = recount.used(recounted)
        try:
            differs = limits.used(saved) != expected
        except UNREADABLE:
            differs = True
        found[saved.subscription.id] = found.get(saved.subscription.id, False) or differs
    return [name for name, differs in found.items() if differs]
