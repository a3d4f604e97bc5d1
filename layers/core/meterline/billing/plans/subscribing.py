"""Making and changing subscriptions, with a plan's terms wherever the request gives none of its own."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from meterline.base.errors import Invalid, quoted
from meterline.base.storage import Planned, Put, Store, Stored, Write
from meterline.base.values.changes import Changes, echoes
from meterline.billing.plans.repository import PLANS, Present, subscriber_key, terms_of
from meterline.billing.plans.schema import Plan
from meterline.billing.subscriptions import repository as subscriptions
from meterline.billing.subscriptions.overall import OVERALL
from meterline.billing.subscriptions.phases import PlanVersion
from meterline.billing.subscriptions.schema import (
    ItemFields,
    ItemTerms,
    SubscriptionChanges,
    SubscriptionFields,
    SubscriptionReply,
)
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription

F = TypeVar("F", bound=SubscriptionFields)

OF_A_PLAN = ("products", *OVERALL)


@dataclass(frozen=True)
class OnSale:
    """A plan's present version."""

    workspace: str
    stored: Stored[Plan]
    plan: Plan

    @classmethod
    def load(cls, store: Store, workspace: str, plan_id: str) -> "OnSale":
        if not (stored := PLANS.find(store, workspace, plan_id)):
            raise Invalid("plan_id", f"there is no plan {quoted(plan_id)}")
        return cls(workspace, stored, Present.of(store, workspace, stored.value).plan)

    def filling(self, fields: F, given: Collection[str]) -> tuple[F, dict[str, Any]]:
        """The fields with the plan's terms, and what a phase notes of that."""
        plan = self.plan
        if fields.currency not in (None, plan.currency):
            raise Invalid("plan_id", f"is in {plan.currency}, but the subscription is in {fields.currency}")
        theirs = {name: getattr(plan, name) for name in OVERALL}
        filled = {name: getattr(fields, name) if name in given else theirs[name] for name in OVERALL}
        own = [name for name in OVERALL if filled[name] != theirs[name]]
        own_list = fields.products if "products" in given else ()
        listed = own_list or [ItemFields(id=each.id) for each in plan.products]
        products = tuple(map(self._product, listed))
        if {*map(terms_of, products)} != {*plan.products}:
            own.append("products")
        noted = {"plan": PlanVersion(id=plan.id, version=plan.version), "own_terms": tuple(sorted(own))}
        return fields.model_copy(update=filled | {"products": products, "currency": plan.currency}), noted

    def _product(self, given: ItemFields) -> ItemFields:
        if not (terms := next((each for each in self.plan.products if each.id == given.id), None)):
            return given
        unset = (name for name in ItemTerms.model_fields if getattr(given, name) is None)
        return _filled(given, terms, unset).model_copy(update={"refresh_prices": False})

    def joining(self, subscription_id: str, is_new: bool) -> list[Write]:
        if is_new and self.plan.status == "archived":
            raise Invalid("plan_id", "is archived, so it cannot be sold")
        is_as_stored = not is_new and self.plan.version == self.stored.value.version
        return [
            self.stored.unchanged() if is_as_stored else self.stored.replace(self.plan),
            Put(subscriber_key(self.workspace, self.plan.id, subscription_id), {}),
        ]


def creating(store: Store, workspace: str, fields: SubscriptionFields) -> Planned[SubscriptionReply]:
    if not fields.plan_id:
        _check_version(fields, [])
        return subscriptions.creating(store, workspace, fields, {})
    offer = OnSale.load(store, workspace, fields.plan_id)
    _check_version(fields, [offer.plan.version])
    writes, made = subscriptions.creating(store, workspace, *offer.filling(fields, fields.model_fields_set))
    return Planned([*writes, *offer.joining(made.id, is_new=True)], made)


def updating(
    store: Store, workspace: str, subscription_id: str, changes: Changes[SubscriptionChanges]
) -> Planned[SubscriptionReply]:
    stored, now = SUBSCRIPTIONS.get(store, workspace, subscription_id), store.clock.now()
    writes, new = edited(store, workspace, stored.value, changes, now)
    return subscriptions.saving(store, workspace, stored, new, now, writes)


def edited(
    store: Store, workspace: str, old: Subscription, changes: Changes[SubscriptionChanges], now: int
) -> Planned[Subscription]:
    shown = old.shown(now)
    fields = changes.without_null("custom_properties", "properties").onto(shown)
    given = set(changes.given)
    if changes.given.get("products", ()) is None:
        raise Invalid("products", "must be a list; leave it out to keep them")
    is_sent_back = changes.given.get("plan_version") is not None
    if is_sent_back:
        _check_version(fields, [each.plan.version for each in old.phases if each.plan])
    if "plan_id" not in given or (fields.plan_id == shown.plan_id and (is_sent_back or not fields.plan_id)):
        if shown.plan_id and "products" in given:
            held = {each.product_id: each.given for each in old.current(now)}
            sent = zip(fields.products, changes.given["products"], strict=True)
            products = tuple(_keeping(held.get(each.id), each, named) for each, named in sent)
            fields = fields.model_copy(update={"products": products})
        return subscriptions.edited(store, workspace, old, fields, given, {}, now)
    if not fields.plan_id:
        return subscriptions.edited(
            store, workspace, old, fields, given, {"plan": None, "own_terms": ()}, now
        )
    if "plan_version" in given:  # a reply with another plan in it: the terms that it showed are not meant
        given -= {name for name in OF_A_PLAN if echoes(changes.given.get(name), getattr(shown, name))}
    offer = OnSale.load(store, workspace, fields.plan_id)
    fields, noted = offer.filling(fields, given)
    writes, new = subscriptions.edited(store, workspace, old, fields, OF_A_PLAN, noted, now)
    has_had_it = any(each.plan and each.plan.id == offer.plan.id for each in old.phases)
    return Planned([*writes, *offer.joining(old.id, is_new=not has_had_it)], new)


def _keeping(held: ItemTerms | None, given: ItemFields, named: Collection[str]) -> ItemFields:
    """A plan's terms were never spelt out by the client, so leaving them out takes none away. Null does."""
    interval = given.payment_interval
    if not held or (interval and held.payment_interval and interval.length != held.payment_interval.length):
        return given
    left_out = ItemTerms.model_fields.keys() - {
        *named,
        *(["prices"] if given.prices or given.refresh_prices else []),
    }
    return _filled(given, held, left_out)


def _filled(given: ItemFields, terms: ItemTerms, names: Iterable[str]) -> ItemFields:
    filled = given.model_copy(update={name: getattr(terms, name) for name in names})
    if filled.max_amount is not None and (filled.min_amount or 0) > filled.max_amount:
        raise Invalid("products", f"would give {given.id} a min_amount above its max_amount; give both")
    return filled


def _check_version(fields: SubscriptionFields, known: Sequence[int]) -> None:
    if fields.plan_version is not None and fields.plan_version not in known:
        raise Invalid(
            "plan_version", "is read-only; give plan_id alone, which takes the plan's present version"
        )
