"""Customers, and the names that their events may carry."""

from dataclasses import replace
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from meterline.base.errors import Conflict, Invalid, NotFound, Refused, quoted
from meterline.base.jobs.reminders import Reminders
from meterline.base.storage import Delete, Documents, Planned, Store, Stored, Write, put
from meterline.base.values.changes import Changes
from meterline.base.values.currencies import Currency
from meterline.base.values.fields import Identifier, Label, Model, Number, Timestamp
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.base.values.properties import Properties
from meterline.base.values.zones import ZoneName
from meterline.metering.customers.accounts import NAMES, Account, account_of, name_key
from meterline.metering.meters.builds import queueing_build
from meterline.metering.meters.registry import next_watched

MAX_PREVIOUS_IDS = 5
MAX_FORMER_IDS = 7


def _percent(rate: Decimal) -> Decimal:
    if not 0 <= rate <= 100:
        raise Refused("must be a percentage from 0 to 100")
    return rate


def _null_as_empty(value: object) -> object:
    return () if value is None else value


def _no_price_book(value: object) -> None:
    if value is not None:
        raise Refused("is not supported; give the customer's subscriptions their own prices")


Percent = Annotated[Number, AfterValidator(_percent)]


class CustomerFields(Model):
    name: Label | None = None
    external_id: Identifier | None = None
    previous_external_ids: Annotated[
        tuple[Identifier, ...], Field(max_length=MAX_PREVIOUS_IDS), BeforeValidator(_null_as_empty)
    ] = ()
    """Their events still count for this customer. Changing `external_id` adds the old one here."""
    currency: Currency | None = None
    timezone: ZoneName | None = None
    billing_email: Label | None = None
    tax_rate_custom: Percent | None = None
    vat_rate_custom: Percent | None = None
    """The older name of `tax_rate_custom`."""
    taxability: Literal["taxable", "exempt"] | None = None
    custom_properties: Properties = {}
    properties: Properties = {}
    price_book_id: Annotated[None, BeforeValidator(_no_price_book)] = Field(None, exclude=True)


class Customer(CustomerFields):
    id: str
    created_at: Timestamp
    updated_at: Timestamp
    status: Literal["active", "archived"] = "active"
    subscription_ids: tuple[str, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _both_names_show_the_rate(cls, data: Any) -> Any:
        return {**data, "vat_rate_custom": data.get("tax_rate_custom")} if isinstance(data, dict) else data

    @property
    def tax_rate(self) -> Decimal | None:
        return None if self.taxability == "exempt" else self.tax_rate_custom

    @property
    def account(self) -> Account:
        names = (self.id, *filter(None, [self.external_id]), *self.previous_external_ids)
        return Account(
            id=self.id,
            names=tuple(dict.fromkeys(names)),
            registered=True,
            name=self.name,
            external_id=self.external_id,
        )


CUSTOMERS = Documents("customer", Customer)


def find(store: Store, workspace: str, name: str) -> Stored[Customer] | None:
    """By id or external id."""
    account = account_of(store, workspace, name)
    return CUSTOMERS.find(store, workspace, account.id) if account.registered else None


def get(store: Store, workspace: str, name: str) -> Stored[Customer]:
    if not (found := find(store, workspace, name)):
        raise NotFound(f"There is no customer with the id or external id {quoted(name)}")
    return found


def creating(store: Store, workspace: str, fields: CustomerFields) -> Planned[Customer]:
    now = store.clock.now()
    customer = Customer(
        **_settings(fields, None), id=new_id("cus", now), created_at=iso(now), updated_at=iso(now)
    )
    writes = [put(CUSTOMERS.key(workspace, customer.id), customer), *_naming(store, workspace, (), customer)]
    if len(customer.account.names) > 1:
        writes += _review(store, workspace, customer.id)
    return Planned(writes, customer)


def updating(
    store: Store, workspace: str, name: str, changes: Changes[CustomerFields], renamed: Reminders
) -> Planned[Customer]:
    """`renamed` is told if the customer's names change, as its usage then changes without an event."""
    stored = get(store, workspace, name)
    old = stored.value
    fields = changes.without_null("previous_external_ids", "custom_properties", "properties").onto(old)
    if old.subscription_ids and old.currency != fields.currency:
        raise Conflict(f"currency: the customer has subscriptions in {old.currency}, so it cannot change")
    previous = [each for each in fields.previous_external_ids if each != fields.external_id]
    if old.external_id and old.external_id != fields.external_id:
        previous = list(dict.fromkeys([*previous, old.external_id]))
    if len(previous) > MAX_PREVIOUS_IDS:
        raise Invalid("previous_external_ids", f"would hold more than {MAX_PREVIOUS_IDS}; remove one first")
    update = {
        **_settings(fields, old),
        "previous_external_ids": tuple(previous),
        "updated_at": iso(store.clock.now()),
    }
    customer = old.model_copy(update=update)
    writes = [stored.replace(customer), *_naming(store, workspace, old.account.names, customer)]
    if set(customer.account.names) != set(old.account.names):
        writes += _review(store, workspace, customer.id)
        writes.append(renamed.reminding(workspace, customer.id, store.clock.now()))
    return Planned(writes, customer)


def archiving(store: Store, workspace: str, name: str, archived: bool) -> Planned[Customer]:
    stored, status = get(store, workspace, name), "archived" if archived else "active"
    customer = stored.value.model_copy(update={"status": status, "updated_at": iso(store.clock.now())})
    return Planned([stored.replace(customer)], customer)


def _settings(fields: CustomerFields, old: Customer | None) -> dict[str, Any]:
    """The tax rate has two names. Whichever is given a new value sets it, and a number goes before null."""
    before = old.tax_rate_custom if old else None
    changed = {fields.tax_rate_custom, fields.vat_rate_custom} - {before}
    rates = changed - {None}
    if len(rates) > 1:
        raise Invalid("vat_rate_custom", "differs from tax_rate_custom, which is its newer name; give one")
    rate = next(iter(rates or changed), before)
    return {**dict(fields), "tax_rate_custom": rate, "vat_rate_custom": rate}


def _review(store: Store, workspace: str, customer_id: str) -> list[Write]:
    """Joining or parting names changes a total without an event, so thresholds are looked at again."""
    if not (first := next_watched(store, workspace)):
        return []
    return [queueing_build(store.clock.now(), workspace, first, customer_id, onward=True)]


def deleting(store: Store, workspace: str, name: str) -> Planned[None]:
    stored = get(store, workspace, name)
    if subscriptions := stored.value.subscription_ids:
        raise Conflict(f"The subscription {subscriptions[0]} bills this customer; delete that first")
    account = account_of(store, workspace, stored.value.id)
    former = (account.id, *account.former_ids)[:MAX_FORMER_IDS]
    writes: list[Write] = [stored.delete()]
    for each in stored.value.account.names:
        # Whoever takes the name next can tell what has been announced of its usage.
        unowned = Account(id=each, names=(each,), former_ids=former, inherited_names=(each,))
        writes.append(replace(put(name_key(workspace, each), unowned), condition=()))
    return Planned(writes, None)


def _naming(store: Store, workspace: str, old_names: tuple[str, ...], customer: Customer) -> list[Write]:
    keys = {name: name_key(workspace, name) for name in customer.account.names}
    found = store.get_many(keys.values())
    owners = {name: NAMES.parse(found[key]) for name, key in keys.items() if key in found}
    for name, stored in owners.items():
        if (owner := stored.value).registered and owner.id != customer.id:
            formerly = name not in (owner.id, owner.external_id)
            fix = "remove it from that customer's previous_external_ids" if formerly else "choose another"
            raise Conflict(f"external_id: {quoted(name)} belongs to the customer {owner.id}; {fix}")
    former = sorted({each for owner in owners.values() for each in owner.value.former_ids}, reverse=True)
    inherited = tuple(name for name, owner in owners.items() if name in owner.value.inherited_names)
    past = {"former_ids": tuple(former[:MAX_FORMER_IDS]), "inherited_names": inherited}
    account = customer.account.model_copy(update=past)
    writes: list[Write] = [Delete(name_key(workspace, name)) for name in old_names if name not in keys]
    for name, key in keys.items():
        writes.append(owners[name].replace(account) if name in owners else put(key, account))
    return writes
