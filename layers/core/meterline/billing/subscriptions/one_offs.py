"""One-off charges and credit notes. They wait in their subscription, which every statement rewrites.

So each is carried once, and none can be deleted from under the statement that carries it.
"""

from meterline.base.errors import Invalid, NotFound, quoted
from meterline.base.http.lists import Listing, Paging, page_of
from meterline.base.storage import Planned, Store
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.billing.subscriptions.due import STATEMENTS
from meterline.billing.subscriptions.schema import OneOff, OneOffFields
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS

MAX_WAITING = 100


def adding(store: Store, workspace: str, subscription_id: str, fields: OneOffFields) -> Planned[OneOff]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    if len(waiting := stored.value.one_offs) >= MAX_WAITING:
        cause = f"would be one more than the {MAX_WAITING} adjustments that may wait for a statement"
        raise Invalid("body", f"{cause}; close the subscription's periods first")
    made = OneOff(**dict(fields), id=new_id("adj", now), created_at=iso(now))
    subscription = stored.value.model_copy(update={"one_offs": (*waiting, made)})
    reminder = STATEMENTS.reminding(workspace, subscription_id, subscription.first_due(now))
    return Planned([stored.replace(subscription), reminder], made)


def listed(store: Store, workspace: str, subscription_id: str, query: Paging) -> Listing[OneOff]:
    waiting = SUBSCRIPTIONS.get(store, workspace, subscription_id).value.one_offs
    return page_of(filter(query.admits, waiting), query, lambda each: each)


def deleting(store: Store, workspace: str, subscription_id: str, adjustment_id: str) -> Planned[None]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    rest = tuple(each for each in stored.value.one_offs if each.id != adjustment_id)
    if rest == stored.value.one_offs:
        advice = "if a statement carries it, add one of the opposite amount"
        raise NotFound(f"No adjustment {quoted(adjustment_id)} is waiting; {advice}")
    # Those that are left may have come to nothing with it, and so have been passed over.
    reminder = STATEMENTS.reminding(workspace, subscription_id, stored.value.first_due(now))
    return Planned([stored.replace(stored.value.model_copy(update={"one_offs": rest})), reminder], None)
