"""Storing plans.

A product without prices of its own has the catalogue's, so a plan's terms can change while it is not written.
Its version is therefore worked out when it is read, and stored when somebody is put on it, or
before those prices change again.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from meterline.base.errors import Conflict
from meterline.base.http.lists import Listing, page_of
from meterline.base.storage import (
    ConditionFailed,
    Documents,
    Key,
    Planned,
    Query,
    Store,
    Stored,
    Table,
    partition,
    put,
)
from meterline.base.storage.codes import recoding
from meterline.base.values import exact_json
from meterline.base.values.changes import Changes
from meterline.base.values.fields import AFTER_EVERY_IDENTIFIER
from meterline.base.values.ids import fingerprint, new_id
from meterline.base.values.instants import iso
from meterline.billing.plans.schema import Plan, PlanFields, PlanReply, PlansQuery
from meterline.billing.prices.tariffs import Rate
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.products.schema import Product
from meterline.billing.subscriptions.limits import aggregator_ids, holding_aggregators
from meterline.billing.subscriptions.overall import OVERALL
from meterline.billing.subscriptions.phases import shortest
from meterline.billing.subscriptions.rephasing import check_intervals
from meterline.billing.subscriptions.schema import PLAN, ItemFields, ItemReply, ItemTerms
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS
from meterline.billing.subscriptions.terms import Terms, check_discounts

PLANS = Documents("plan", Plan, often_read=True)
_TERMS = ("currency", "products", *OVERALL)


@dataclass(frozen=True)
class Present:
    """A plan with today's catalogue."""

    as_stored: Plan
    products: Mapping[str, Product]

    @classmethod
    def of(cls, store: Store, workspace: str, plan: Plan) -> "Present":
        found = PRODUCTS.find_many(store, workspace, (each.id for each in plan.products))
        return cls(plan, {name: each.value for name, each in found.items()})

    @cached_property
    def plan(self) -> Plan:
        plan = self.as_stored
        rates = list(map(self._rates, plan.products))
        spelt = exact_json.dumps([[getattr(plan, name) for name in _TERMS], rates])
        terms = fingerprint(exact_json.canonical(_without_starts(exact_json.loads(spelt))))
        version = plan.version + (terms != plan.terms_of_version)
        return plan.model_copy(update={"version": version, "terms_of_version": terms})

    @property
    def shown(self) -> PlanReply:
        products = [
            ItemReply(
                **dict(each) | {"payment_schedule": each.payment_schedule or "end"},
                name=self.products[each.id].name,
                type=self.products[each.id].type,
                rates=self._rates(each),
            )
            for each in self.plan.products
        ]
        return PlanReply(
            **{name: getattr(self.plan, name) for name in PlanReply.model_fields} | {"products": products}
        )

    def _rates(self, terms: ItemTerms) -> tuple[Rate, ...]:
        if terms.prices:
            return (Rate(prices=terms.prices),)
        interval = terms.payment_interval
        return tuple(
            rate
            for offer in self.products[terms.id].offers
            if offer.currency == self.as_stored.currency
            and (not interval or interval.length == offer.interval.length)
            for rate in offer.tariff.rates
        )


def _without_starts(value: object) -> object:
    """A tier's `from` only repeats the tier before, so giving it is no new price."""
    if isinstance(value, dict):
        return {name: _without_starts(each) for name, each in value.items() if name != "from"}
    return list(map(_without_starts, value)) if isinstance(value, list) else value


def note_versions(store: Store, workspace: str, product_id: str) -> None:
    """Before a product's prices change, so that a version which has been shown is never used again."""
    for stored in PLANS.all(store, workspace):
        has_it = any(each.id == product_id for each in stored.value.products)
        if has_it and (plan := Present.of(store, workspace, stored.value).plan) != stored.value:
            with suppress(ConditionFailed):  # whoever has written it has noted its version
                store.write(stored.replace(plan))


def shown(store: Store, workspace: str, plan_id: str) -> PlanReply:
    return Present.of(store, workspace, PLANS.get(store, workspace, plan_id).value).shown


def listed(store: Store, workspace: str, query: PlansQuery) -> Listing[PlanReply]:
    plans = (stored.value for stored in PLANS.all(store, workspace))
    found = (each for each in plans if query.has_status(each.status, "active") and query.admits(each))
    return page_of(found, query, lambda each: Present.of(store, workspace, each).shown)


def creating(store: Store, workspace: str, fields: PlanFields) -> Planned[PlanReply]:
    return _saving(store, workspace, None, fields)


def updating(store: Store, workspace: str, plan_id: str, changes: Changes[PlanFields]) -> Planned[PlanReply]:
    stored = PLANS.get(store, workspace, plan_id)
    return _saving(store, workspace, stored, changes.without_null("currency", "products").onto(stored.value))


def _saving(
    store: Store, workspace: str, stored: Stored[Plan] | None, fields: PlanFields
) -> Planned[PlanReply]:
    now, old = store.clock.now(), Present.of(store, workspace, stored.value).plan if stored else None
    terms = Terms(store, workspace, fields.products)
    new = Plan(
        **dict(fields)
        | {
            "currency": terms.currency(None, fields.currency),
            "products": tuple(map(terms_of, fields.products)),
        },
        id=old.id if old else new_id(PLAN, now),
        version=old.version if old else 0,
        terms_of_version=old.terms_of_version if old else "",
        created_at=old.created_at if old else iso(now),
        updated_at=iso(now),
    )
    if old and all(getattr(old, name) == getattr(new, name) for name in _TERMS):
        # It can be renamed or archived even if the catalogue no longer lets it be sold.
        new = new.model_copy(update={name: getattr(old, name) for name in _TERMS})
    else:
        check_intervals(new, shortest(terms.items(new.currency)))
        check_discounts(store, workspace, new.discounts)
    present = Present.of(store, workspace, new)
    writes = [
        put(PLANS.key(workspace, new.id), present.plan, stored.version if stored else None),
        *recoding(store, workspace, new.id, old.code if old else None, new.code),
        *terms.holding_products(),
        *holding_aggregators(store, workspace, new.limits, aggregator_ids(old.limits if old else ())),
    ]
    return Planned(writes, present.shown)


def terms_of(fields: ItemFields) -> ItemTerms:
    """In the one form in which equal terms are equal."""
    schedule = "start" if fields.payment_schedule == "start" else None
    return fields.terms.model_copy(update={"payment_schedule": schedule})


def deleting(store: Store, workspace: str, plan_id: str) -> Planned[None]:
    """A new subscriber rewrites the plan, so one that slips in after this look fails the commit."""
    stored, names = PLANS.get(store, workspace, plan_id), subscribers(store, workspace, plan_id, "", 100)
    while some := list(islice(names, 100)):
        for each in SUBSCRIPTIONS.find_many(store, workspace, some).values():
            if any(phase.plan and phase.plan.id == plan_id for phase in each.value.phases):
                raise Conflict(
                    f"The subscription {each.value.id} has had this plan; archive the plan instead"
                )
    return Planned([stored.delete(), *recoding(store, workspace, plan_id, stored.value.code, None)], None)


def refuse_if_in_a_plan(store: Store, workspace: str, product_id: str) -> None:
    for plan in (each.value for each in PLANS.all(store, workspace)):
        named = [
            *(each.id for each in plan.products),
            *(one for each in plan.discounts for one in each.product_ids),
        ]
        if product_id in named:
            raise Conflict(f"The plan {plan.id} has this product; change or delete that first")


def subscriber_key(workspace: str, plan_id: str, subscription_id: str) -> Key:
    return Key(Table.CONTROL, partition("plan subscriber", workspace, plan_id), subscription_id)


def subscribers(store: Store, workspace: str, plan_id: str, after: str, expect: int) -> Iterator[str]:
    """The subscriptions that have ever been put on it, oldest first. Some may have left, or been deleted."""
    own = subscriber_key(workspace, plan_id, "").pk
    query = Query(Table.CONTROL, own, (after + "\0", AFTER_EVERY_IDENTIFIER) if after else None)
    return (item["sk"] for item in store.items(query, expect))
