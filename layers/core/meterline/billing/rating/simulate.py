"""Saying what an event would cost. It takes the steps of ingesting it, on a draft that is thrown away."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from meterline.base.auth import Caller
from meterline.base.clock import attempts
from meterline.base.errors import NotFound, quoted
from meterline.base.storage import Store
from meterline.base.values.fields import Identifier, Instant, Model
from meterline.base.values.ids import new_id
from meterline.billing.prices.steps import Usage, bill_of, throughout
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.rating.calculations import Quote, QuoteQuery, Result
from meterline.billing.rating.event_prices import NO_MATCH, EventPricer, differences
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.accounts import accounts_of
from meterline.metering.events import Content, Event, Incoming, event_from
from meterline.metering.events.schema import RECORD_SCHEMA, SentEvent, accept, properties
from meterline.metering.meters import EMPTY
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.rollup.pending import pending_changes
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.whole_reads import has_moved, until_whole

STALE = "A version with a later timestamp is stored, so this one has no price"


class SimulatedEvent(Model):
    customer_id: Identifier | None = None
    event_type: Identifier
    timestamp: Instant | None = None
    record: Annotated[Any, PlainValidator(properties), WithJsonSchema(RECORD_SCHEMA)]


def simulate(store: Store, caller: Caller, given: SimulatedEvent, query: QuoteQuery) -> Quote:
    now, workspace, customer = store.clock.now(), caller.workspace, given.customer_id
    name = new_id("cal", now)
    if query.product_id:
        PRODUCTS.get(store, workspace, query.product_id)
    if query.subscription_id:
        subscriber = SUBSCRIPTIONS.get(store, workspace, query.subscription_id).value.customer_id
        customer = customer or subscriber
    sent = SentEvent.model_construct(
        customer_id=customer or "",
        event_type=given.event_type,
        timestamp=now if given.timestamp is None else given.timestamp,
        record={"id": name, **given.record},
    )
    # An id that is made up here takes none of the caller's room.
    room = caller.max_properties + ("id" not in given.record)
    event = accept(sent, replace(caller, max_properties=room), now)
    if customer:
        quote = _for_customer(store, event, query.include_tax)
    else:
        result = _from_catalogue(store, workspace, given.event_type, event.content)
        quote = Quote(id=name, result=result, reason=None if result else NO_MATCH)
    return query.narrowed(quote.model_copy(update={"id": name}))


def _for_customer(store: Store, event: Incoming, tax: bool) -> Quote:
    identity, content = event.identity, event.content
    item = store.get(identity.key)
    old = event_from(item) if item else Event(identity, 0, None)
    accounts = accounts_of(
        store, identity.workspace, {each.customer for each in (old.content, content) if each}
    )
    if not accounts[content.customer].registered:
        raise NotFound(f"There is no customer with the id or external id {quoted(content.customer)}")
    if old.content and old.content.timestamp > content.timestamp:
        return Quote(id="", result=[], reason=STALE)
    registry = Registry(store, identity.workspace, identity.event_type)
    pricer = EventPricer(store, identity.workspace, identity.event_type)
    earlier = _still_to_count(store, old, content.customer)
    change = Change(
        old.content,
        Event(identity, old.revision + 1, content, written=store.clock.now(), deleted=old.deleted),
    )
    accounts |= dict.fromkeys(accounts[content.customer].names, accounts[content.customer])

    def read() -> Quote:
        ledger = Ledger(store, registry, [*earlier, change], accounts)
        for each in earlier:
            ledger.apply(each)
        finish = pricer.begin(ledger, change, tax)
        ledger.apply(change)
        quote = finish()
        if has_moved(ledger.drafts_of(accounts[content.customer])):
            raise Torn
        return quote

    return until_whole(store, read)


def _still_to_count(store: Store, stored: Event, customer: str) -> list[Change]:
    """The stored version may still be in the stream. Applying it first makes the price net of it."""
    for _ in attempts(store.clock, "Earlier versions of the event are still being counted"):
        # A delete that cannot be placed was of another customer's event.
        if (changes := pending_changes(store, stored, customer)) is not None or not stored.content:
            break
    return changes or []


def _from_catalogue(store: Store, workspace: str, event_type: str, content: Content) -> list[Result]:
    """As the first event of a period, in each currency and interval that a product is offered in."""
    aggregators = {each.value.id: each.value for each in AGGREGATORS.all(store, workspace)}
    result = []
    for product in (stored.value for stored in PRODUCTS.all(store, workspace)):
        aggregator = aggregators.get(product.aggregator_id or "")
        if aggregator and aggregator.entity == event_type and product.status == "active":
            for offer in product.offers:
                before = bill_of(Usage(offer.tariff, aggregator, throughout(lambda _: EMPTY)))
                after = bill_of(
                    Usage(offer.tariff, aggregator, throughout(lambda each: each.measure(content)))
                )
                result += differences(before, after, [content], offer.currency, None, product_id=product.id)
    return result
