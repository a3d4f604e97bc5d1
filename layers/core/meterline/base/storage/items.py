"""Items, their keys, and the writes that change them."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal, NamedTuple

FORMAT = 2
"""The latest storage format. An item carries as `format` the first one that can read it."""

INDEX = "ix"
"""Usage items with this attribute appear in the index under it, ordered by their sort key."""

EXPIRES = "expires"
"""Epoch seconds after which the engine may remove the item."""

MAX_TRANSACTION_ITEMS = 100
MAX_TRANSACTION_BYTES = 4 * 1024 * 1024
MAX_ITEM_BYTES = 400 * 1024

Item = dict[str, Any]
"""Values are strings, integers or bytes. An item that was read includes its `pk` and `sk`."""


class Table(StrEnum):
    EVENTS = "events"
    USAGE = "usage"
    CONTROL = "control"


class Key(NamedTuple):
    table: Table
    pk: str
    sk: str


def partition(*parts: str) -> str:
    """Join parts so that no text can imitate a boundary: each is led by its length."""
    return "".join(f"{len(part)}:{part}" for part in parts)


def parts_of(joined: str) -> list[str]:
    parts = []
    while joined:
        length, _, rest = joined.partition(":")
        parts.append(rest[: int(length)])
        joined = rest[int(length) :]
    return parts


def size_of(item: Item) -> int:
    """Bytes as DynamoDB counts them."""
    size = 0
    for name, value in item.items():
        if isinstance(value, str):
            size += len(name) + (len(value) if value.isascii() else len(value.encode()))
        else:
            size += len(name) + (len(value) if isinstance(value, bytes) else len(str(value)) // 2 + 2)
    return size


class Clause(NamedTuple):
    attribute: str
    test: Literal["=", "<>", "<", "absent"]
    value: str | int | None = None


Condition = tuple[tuple[Clause, ...], ...]
"""Holds if all the clauses of any one alternative hold. The empty condition always holds."""

ABSENT: Condition = ((Clause("pk", "absent"),),)


def as_read(attribute: str, value: str | int | None) -> Condition:
    """The attribute still has this value, or, for None, is still missing."""
    return ((Clause(attribute, "absent") if value is None else Clause(attribute, "=", value),),)


@dataclass(frozen=True, slots=True)
class Put:
    key: Key
    attributes: Item
    condition: Condition = ()

    @property
    def item(self) -> Item:
        return {"format": 1, **self.attributes, "pk": self.key.pk, "sk": self.key.sk}


@dataclass(frozen=True, slots=True)
class Delete:
    key: Key
    condition: Condition = ()


@dataclass(frozen=True, slots=True)
class Check:
    """Writes nothing; the transaction fails unless the condition holds."""

    key: Key
    condition: Condition


@dataclass(frozen=True, slots=True)
class Update:
    """Sets attributes, keeps the others, and raises `counter` by one, without a read first."""

    key: Key
    attributes: Item
    counter: str
    condition: Condition = ()
    dropped: tuple[str, ...] = ()


Write = Put | Delete | Check
