"""Deleting events. The content goes; a stub with the next revision stays."""

from collections.abc import Collection
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from meterline.base.errors import Refused
from meterline.base.storage import Item, Key, Query, Store, Table, partition
from meterline.base.values.fields import Identifier, Model
from meterline.base.values.ids import fingerprint
from meterline.metering.events import Identity
from meterline.metering.events.rewrite import rewrite
from meterline.metering.events.schema import RecordId


class Deletion(Model):
    """`record_ids`, `customer_id` and `event_type` are each required by the `matching` of that name."""

    model_config = ConfigDict(extra="allow")

    matching: Literal["record_ids", "customer_id", "event_type", "all"]
    record_ids: list[RecordId] | None = Field(None, max_length=5000)
    event_type: Identifier | None = None
    customer_id: Identifier | None = None

    @model_validator(mode="after")
    def _drops_no_field(self) -> Self:
        given: dict[str, Any] = {name: value for name, value in self if value is not None}
        if self.matching != "all" and self.matching not in given:
            raise Refused(f"is required when matching is {self.matching}", self.matching)
        if self.matching != "record_ids":  # which was released as ignoring unknown fields
            known = ("matching",) if self.matching == "all" else ("matching", "customer_id", "event_type")
            for name in sorted(given.keys() - known):
                raise Refused(f"cannot narrow a delete matching {self.matching}; nothing is deleted", name)
        return self


class DeletionQuery(Model):
    """Has no parameters. It keeps those that are given, so that a wide delete can refuse them."""

    model_config = ConfigDict(extra="allow")


def stub_of(item: Item) -> Item:
    left = {
        "left_by": fingerprint(item["customer"]),
        "left_at": item["ts"],
        "left_written": item.get("written", 0),
        "deleted": item["revision"] + 1,
    }
    return {**left, "ever_priced": 1} if "ever_priced" in item else left


def delete_events(store: Store, workspace: str, deletion: Deletion, customers: Collection[str] | None) -> int:
    """`customers` are the names of the customer that the deletion is limited to, if any."""

    def stub(_: Key, item: Item | None) -> Item | None:
        if not item or "ts" not in item or (customers is not None and item["customer"] not in customers):
            return None
        return stub_of(item)

    def keys_of(record_id: str) -> list[Key]:
        found = store.items(Query(Table.EVENTS, partition(workspace, record_id)))
        return [Identity(workspace, item["sk"], record_id).key for item in found]

    ids = list(dict.fromkeys(deletion.record_ids or ()))
    if deletion.event_type:
        keys = [Identity(workspace, deletion.event_type, record_id).key for record_id in ids]
    else:
        keys = [key for some in store.each(keys_of, ids) for key in some]
    return rewrite(store, keys, stub)
