"""Checking what is saved of each balance against the buckets, and that the schedule will look at it."""

from meterline.audit import UNREADABLE, Audit
from meterline.base.auth import workspaces
from meterline.base.storage import Delete
from meterline.base.values.instants import LATEST
from meterline.billing.credits.alerts import next_look, review
from meterline.billing.credits.balances import on_credits
from meterline.billing.credits.customer import Credits
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.series.sums import sums_key


def check_credits(audit: Audit) -> None:
    store = audit.store
    for workspace in (each.name for each in workspaces.every(store)):
        if any(each.value.type == "credit" for each in PRODUCTS.all(store, workspace)):
            for item in store.items(CUSTOMERS.query(workspace)):
                name = f"the customer {item['sk']} of the workspace {workspace}"
                with audit.going_on(f"the credits of {name} cannot be checked"):
                    on_credits(store, workspace, item["sk"], _check, audit, name)


def _check(credits: Credits, audit: Audit, name: str) -> None:
    store, workspace, customer_id = audit.store, credits.workspace, credits.account.id
    for product_id in credits.balances:
        if _differs(credits, product_id):
            audit.found(f"the saved usage of {product_id} for {name} differs from a recount")
            for each in credits.series(credits.event_types) if audit.repair else ():
                store.write(Delete(sums_key(each, product_id)))
    look = next_look(credits.guard.announced)
    reminder = CREDITS.reminding(workspace, customer_id, look)
    if credits.now < look < LATEST and not store.get(reminder.key) and not credits.has_changed():
        audit.found(f"nothing reminds the schedule of the credits of {name}")
        if audit.repair:
            store.write(reminder)
    if audit.repair and credits.balances:  # what was rebuilt has announced nothing
        review(store, workspace, credits.account)


def _differs(credits: Credits, product_id: str) -> bool:
    balance = credits.balances[product_id]
    recounted = credits.standing(balance, saved_sums=False).drawn
    try:
        return credits.standing(balance).drawn != recounted
    except UNREADABLE:
        return True
