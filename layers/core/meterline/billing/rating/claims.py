"""The time that statements have billed.

It is kept by customer. While a subscription lives, it credits the usage of a name that has left. A deleted
one cannot, so its time is then noted under each name too, for whichever customer has that name next.
"""

from collections.abc import Iterable, Sequence

from meterline.base.errors import Conflict
from meterline.base.storage import Documents, Key, Store, Write, put
from meterline.base.values.calendar import Span, joined, without
from meterline.base.values.fields import Model
from meterline.base.values.instants import iso
from meterline.billing.subscriptions.stored import Subscription
from meterline.metering.customers.accounts import Account


class Claims(Model):
    """For each product and subscription, the time that statements have billed."""

    billed: dict[str, dict[str, tuple[Span, ...]]] = {}

    def with_billed(
        self, subscription_id: str, changes: Iterable[tuple[str, Span, Iterable[Span]]]
    ) -> "Claims":
        """Each change is a product, the span of a piece, and what the piece now bills of that."""
        billed = {product: dict(owners) for product, owners in self.billed.items()}
        for product, piece, spans in changes:
            owners = billed.setdefault(product, {})
            owners[subscription_id] = tuple(
                joined([*without(owners.get(subscription_id, ()), [piece]), *spans])
            )
        return Claims(billed=billed)


CLAIMS = Documents("billed time", Claims)
_OF_NAME = Documents("billed time of name", Claims)


def _name_key(workspace: str, name: str) -> Key:
    return _OF_NAME.key(f"{workspace}/{name}", "deleted subscriptions")


def claims_keys(workspace: str, account: Account) -> list[Key]:
    return [CLAIMS.key(workspace, account.id), *(_name_key(workspace, name) for name in account.names)]


def claims_on_names(store: Store, workspace: str, names: Sequence[str]) -> dict[str, Claims]:
    keys = {_name_key(workspace, name): name for name in names}
    return {keys[key]: _OF_NAME.parse(item).value for key, item in store.get_many(keys).items()}


def passing_to_names(store: Store, workspace: str, deleted: Subscription) -> list[Write]:
    if not (stored := CLAIMS.find(store, workspace, deleted.customer_id)):
        return []
    billed = [
        (product, Span(0, 0), owners[deleted.id])
        for product, owners in stored.value.billed.items()
        if deleted.id in owners
    ]
    # No other subscription could charge for the seats that are added in that time.
    seats = {each.product_id for each in deleted.items if each.in_advance and each.aggregator_id}
    ends = [span.end for product, _, spans in billed if product in seats for span in spans]
    if ends and max(ends) > store.clock.now():
        raise Conflict(f"Its seats are billed until {iso(max(ends))}; cancel it and close it first")
    keys = [_name_key(workspace, name) for name in deleted.billed_names] if billed else []
    found = {key: _OF_NAME.parse(item) for key, item in store.get_many(keys).items()} if keys else {}
    return [
        found[key].replace(found[key].value.with_billed(deleted.id, billed))
        if key in found
        else put(key, Claims().with_billed(deleted.id, billed))
        for key in keys
    ]
