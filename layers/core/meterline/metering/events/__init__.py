"""Events, the truth from which all usage is derived.

Each event type and record id has one item, which holds the version with the latest timestamp.
Every write raises its revision by one, and a delete leaves a stub, so revisions never restart.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntFlag, StrEnum
from functools import cached_property

from meterline.base.storage import Item, Key, Table, partition
from meterline.base.storage.items import parts_of
from meterline.base.values import exact_json
from meterline.base.values.elements import Elements
from meterline.base.values.fields import Scalar
from meterline.base.values.ids import fingerprint

Record = dict[str, Scalar | list[Scalar]]


class Status(StrEnum):
    CREATED = "created"
    UPDATED = "updated"
    UNCHANGED = "unchanged"
    STALE = "stale"


class Pricing(IntFlag):
    """What the sender of one revision asked for."""

    NONE = 0
    PRICED = 1
    WITH_TAX = 2
    BY_WEBHOOK = 4

    @classmethod
    def asked(cls, with_tax: bool) -> "Pricing":
        return cls.PRICED | cls.WITH_TAX if with_tax else cls.PRICED


@dataclass(frozen=True, slots=True)
class Identity:
    workspace: str
    event_type: str
    record_id: str

    @property
    def key(self) -> Key:
        return Key(Table.EVENTS, partition(self.workspace, self.record_id), self.event_type)

    @property
    def event_id(self) -> str:
        return "evt_" + fingerprint(self.workspace, self.event_type, self.record_id, length=24)


@dataclass(frozen=True)
class Content:
    customer: str
    timestamp: int
    text: str
    """The record as exact JSON."""

    @cached_property
    def record(self) -> Record:
        record: Record = exact_json.loads(self.text)
        return record

    @cached_property
    def comparable(self) -> dict[str, object]:
        """The record, with its arrays made ready for many comparisons."""
        return {
            name: Elements(each) if isinstance(each, list) else each for name, each in self.record.items()
        }

    @cached_property
    def verdicts(self) -> dict[str, bool]:
        """Of the filters that have been tried on the record."""
        return {}


@dataclass(frozen=True, slots=True)
class Incoming:
    """An event that has passed its checks and is not stored yet."""

    identity: Identity
    content: Content
    digest: str
    """Equal for two sends that differ only in key order or in how numbers are spelt."""
    pricing: Pricing = Pricing.NONE

    @property
    def attributes(self) -> Item:
        content = self.content
        return {
            "customer": content.customer,
            "ts": content.timestamp,
            "record": content.text,
            "digest": self.digest,
            "pricing": int(self.pricing),
            **({"ever_priced": 1} if self.pricing else {}),
        }

    def status_over(self, item: Item | None) -> Status:
        """What this event does to the stored item. `ingest` states the same rule as a condition."""
        if not item or "ts" not in item:
            return Status.CREATED
        if self.content.timestamp < item["ts"]:
            return Status.STALE
        same = (self.content.timestamp, self.digest) == (item["ts"], item["digest"])
        return Status.UNCHANGED if same else Status.UPDATED


@dataclass(frozen=True, slots=True)
class Event:
    """One stored revision."""

    identity: Identity
    revision: int
    content: Content | None
    """None in the stub that a delete leaves."""
    digest: str = ""
    pricing: Pricing = Pricing.NONE
    ever_priced: bool = False
    replayed: bool = False
    """Put back by a restore or the audit. The totals on the way are partial, so they cross nothing."""
    written: int = 0
    deleted: int = 0
    """The revision of its last delete, if that is known."""
    left: tuple[str, int] | None = None
    """In a stub, where the event stood: a fingerprint of its customer, and its timestamp."""
    between: tuple[Content, ...] = ()
    """The versions that one batch sent between the revision before and this one."""
    judged: bool = False
    """Stored by a spend, which has looked at its customer's balances and limits in the same commit."""


def event_from(item: Item) -> Event:
    if item["format"] != 1:
        raise ValueError("The event was stored in a format that this release does not know")
    workspace, record_id = parts_of(item["pk"])
    content = Content(item["customer"], item["ts"], item["record"]) if "ts" in item else None
    return Event(
        Identity(workspace, item["sk"], record_id),
        item["revision"],
        content,
        item.get("digest", ""),
        Pricing(item.get("pricing", 0)),
        "ever_priced" in item,
        item.get("restored") == item["revision"],
        item.get("written", 0),
        last_delete(item),
        (item["left_by"], item["left_at"]) if "left_at" in item and not content else None,
        _between(item),
        item.get("judged") == item["revision"],
    )


def last_delete(item: Item) -> int:
    """The revision of the event's latest delete, or 0."""
    return int(item.get("deleted", 0) if "ts" in item else item["revision"])


def between_attributes(versions: Sequence[Content], revision: int) -> Item:
    listed = [[each.customer, each.timestamp, exact_json.Verbatim(each.text)] for each in versions]
    return {"between": exact_json.dumps([revision, *listed])} if versions else {}


def _between(item: Item) -> tuple[Content, ...]:
    if "between" not in item:
        return ()
    revision, *listed = exact_json.loads(item["between"])
    versions = (
        Content(customer, timestamp, exact_json.dumps(record)) for customer, timestamp, record in listed
    )
    return tuple(versions) if revision == item["revision"] else ()


def calculation_owner(record_id: str) -> str:
    return fingerprint(record_id, length=24)


def calculation_id(identity: Identity, revision: int) -> str:
    """Known as soon as the event is written, before anything is calculated."""
    event_type = fingerprint(identity.event_type, length=12)
    return f"cal_{calculation_owner(identity.record_id)}{event_type}{revision:08x}"
