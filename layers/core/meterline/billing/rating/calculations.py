"""Stored prices of events. A calculation belongs to one revision of one event, and never changes.

Its id holds its key, so it is found by its id and by its record id with a single item.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, Self

from pydantic import model_validator

from meterline.base.errors import Refused
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import ConditionFailed, Documents, Key, Store, Stored
from meterline.base.values import exact_json
from meterline.base.values.fields import Identifier, MadeId, Model, Timestamp
from meterline.billing.prices.tariffs import PriceGroup
from meterline.billing.products.schema import ProductIdInQuery
from meterline.metering.events import Event, calculation_id, calculation_owner

_OWNER_END = len("cal_") + len(calculation_owner(""))

MAX_REPEATED_BYTES = 2 * 1024 * 1024
"""Each result repeats the record. Where that comes to more than this, it repeats only its id."""


class Result(Model):
    customer_id: str | None = None
    subscription_id: str | None = None
    product_id: str
    price_group: PriceGroup | None
    period_start: Timestamp | None = None
    period_end: Timestamp | None = None
    amount_excluding_tax: int
    tax_amount: int
    total_amount: int
    currency: str
    currency_decimals: int


class Quote(Model):
    id: str
    result: list[Result]
    reason: str | None = None
    """Why the result is empty."""


class QuoteQuery(Model):
    product_id: ProductIdInQuery | None = None
    subscription_id: MadeId | None = None
    include_tax: bool = False

    def narrowed(self, quote: Quote) -> Quote:
        result = [
            each
            for each in quote.result
            if self.product_id in (None, each.product_id)
            and self.subscription_id in (None, each.subscription_id)
        ]
        reason = quote.reason or "No price of that product or subscription applies to the event"
        return Quote(id=quote.id, result=result, reason=None if result else reason)


class EventFacts(Model):
    event_type: str
    record: dict[str, Any]
    event_timestamp: Timestamp
    ingested: bool = True
    pre_calculated_at: Timestamp


class Calculation(Quote):
    facts: EventFacts
    digest: str
    revision: int
    written: int = 0
    """When that revision was written, if that is known."""


class ResultReply(Result, EventFacts):
    pass


class CalculationReply(EventFacts):
    id: str
    result: list[ResultReply]
    reason: str | None


class CalculationsQuery(Model):
    calculation_id: MadeId | None = None
    record_id: Identifier | None = None

    @model_validator(mode="after")
    def _names_something(self) -> Self:
        if not (self.calculation_id or self.record_id):
            raise Refused("is required, unless record_id is given", "calculation_id")
        return self


_CALCULATIONS = Documents("calculation", Calculation)


def key_of(workspace: str, name: str) -> Key:
    return _CALCULATIONS.key(f"{workspace}/{name[:_OWNER_END]}", name)


def find(store: Store, workspace: str, name: str) -> Calculation | None:
    item = store.get(key_of(workspace, name))
    return _CALCULATIONS.parse(item).value if item else None


def of_record(store: Store, workspace: str, record_id: str) -> Iterator[Stored[Calculation]]:
    """Of every event type, each oldest first."""
    return _CALCULATIONS.all(store, _owner(workspace, record_id))


def _owner(workspace: str, record_id: str) -> str:
    return f"{workspace}/cal_{calculation_owner(record_id)}"


def shown(calculation: Calculation) -> CalculationReply:
    facts = repeated = dict(calculation.facts)
    if len(exact_json.dumps(facts["record"]).encode()) * len(calculation.result) > MAX_REPEATED_BYTES:
        repeated = {**facts, "record": {"id": facts["record"]["id"]}}
    result = [ResultReply(**dict(each), **repeated) for each in calculation.result]
    return CalculationReply(id=calculation.id, result=result, reason=calculation.reason, **facts)


def listed(store: Store, workspace: str, query: CalculationsQuery) -> list[CalculationReply]:
    if not query.calculation_id:
        return _latest(store, workspace, query.record_id or "")
    other = query.record_id and not query.calculation_id.startswith(
        f"cal_{calculation_owner(query.record_id)}"
    )
    found = None if other else find(store, workspace, query.calculation_id)
    return [shown(found)] if found else []


def _latest(store: Store, workspace: str, record_id: str) -> list[CalculationReply]:
    """The last 100, or as many as fit a reply."""
    query = replace(_CALCULATIONS.query(_owner(workspace, record_id)), descending=True)
    replies, room = list[CalculationReply](), MAX_REPLY_BYTES
    for item in islice(store.items(query, expect=100), 100):
        reply = shown(_CALCULATIONS.parse(item).value)
        if (room := room - size_in_reply(json_text(reply)) - 1) < 2:
            break
        replies.append(reply)
    return replies[::-1]


def unerased(store: Store, event: Event) -> Iterator[Stored[Calculation]]:
    """The calculations that still hold a record from before the event's last delete."""
    identity = event.identity
    for stored in of_record(store, identity.workspace, identity.record_id):
        old = stored.value
        if old.id == calculation_id(identity, old.revision) and old.revision < event.deleted and old.digest:
            yield stored


def erase_records(store: Store, event: Event) -> None:
    """A deleted event's content goes from its calculations too. Their amounts stay."""
    for stored in unerased(store, event):
        erase_record(store, stored)


def erase_record(store: Store, stored: Stored[Calculation]) -> None:
    facts = stored.value.facts.model_copy(update={"record": {"id": stored.value.facts.record["id"]}})
    with suppress(ConditionFailed):  # erasing is the only change, so another worker has done it
        store.write(stored.replace(stored.value.model_copy(update={"facts": facts, "digest": ""})))
