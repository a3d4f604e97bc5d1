"""Models kept as JSON in the Control table. Each write names the version that it replaces."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from pydantic import BaseModel

from meterline.clock import attempts
from meterline.errors import Invalid, NotFound, quoted
from meterline.storage.items import (
    MAX_ITEM_BYTES,
    Check,
    Delete,
    Item,
    Key,
    Put,
    Table,
    Write,
    as_read,
    partition,
)
from meterline.storage.store import ConditionFailed, Query, Store
from meterline.values import exact_json
from meterline.values.ids import new_version

M = TypeVar("M", bound=BaseModel)
R = TypeVar("R")


class Planned(NamedTuple, Generic[R]):
    """Writes that are yet to be committed together, and the result if they are."""

    writes: Sequence[Write]
    result: R


@dataclass(frozen=True)
class Stored(Generic[M]):
    key: Key
    value: M
    version: str

    def unchanged(self) -> Check:
        return Check(self.key, as_read("version", self.version))

    def delete(self) -> Delete:
        return Delete(self.key, as_read("version", self.version))

    def replace(self, value: M, **attributes: str | int) -> Put:
        return put(self.key, value, self.version, **attributes)


def put(key: Key, value: BaseModel, version: str | None = None, **attributes: str | int) -> Put:
    """Write a document over `version`, or, without one, only where there is none."""
    text = exact_json.dumps(value)
    if len(text.encode()) > MAX_ITEM_BYTES - 8192:
        raise Invalid("body", "makes the stored settings larger than 390 KB; shorten filters or lists")
    return Put(key, {"doc": text, "version": new_version(), **attributes}, as_read("version", version))


@dataclass(frozen=True)
class Documents(Generic[M]):
    """One kind of document. Those with the same owner, mostly a workspace, can be listed."""

    kind: str
    model: type[M]

    def key(self, owner: str, name: str) -> Key:
        return Key(Table.CONTROL, partition(self.kind, owner), name)

    def parse(self, item: Item) -> Stored[M]:
        value = self.model.model_validate(exact_json.loads(item["doc"]))
        return Stored(Key(Table.CONTROL, item["pk"], item["sk"]), value, item["version"])

    def find(self, store: Store, owner: str, name: str) -> Stored[M] | None:
        item = store.get(self.key(owner, name))
        return self.parse(item) if item else None

    def get(self, store: Store, owner: str, name: str) -> Stored[M]:
        if not (found := self.find(store, owner, name)):
            raise NotFound(f"There is no {self.kind} {quoted(name)}")
        return found

    def find_many(self, store: Store, owner: str, names: Iterable[str]) -> dict[str, Stored[M]]:
        found = store.get_many(self.key(owner, name) for name in names)
        return {key.sk: self.parse(item) for key, item in found.items()}

    def query(self, owner: str, *, after: str | None = None) -> Query:
        between = (after + "\0", "\U0010ffff") if after else None
        return Query(Table.CONTROL, partition(self.kind, owner), between)

    def all(self, store: Store, owner: str) -> Iterator[Stored[M]]:
        return map(self.parse, store.items(self.query(owner)))


def commit(store: Store, plan: Callable[[], tuple[Sequence[Write], R]]) -> R:
    """Read, decide and write as one step: `plan` runs again if what it read has changed."""
    for _ in attempts(store.clock, "Other requests keep changing the same objects"):
        writes, result = plan()
        try:
            if writes:
                store.transact(writes)
        except ConditionFailed:
            continue
        break
    return result
