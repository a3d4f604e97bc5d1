"""Models kept as JSON in the Control table. Each write names the version that it replaces."""

import base64
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from pydantic import BaseModel

from meterline.base.clock import attempts
from meterline.base.errors import Invalid, NotFound, quoted
from meterline.base.storage.items import (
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
    size_of,
)
from meterline.base.storage.store import Changed, ConditionFailed, Query, Store
from meterline.base.values import exact_json
from meterline.base.values.fields import AFTER_EVERY_IDENTIFIER
from meterline.base.values.ids import new_version

M = TypeVar("M", bound=BaseModel)
R = TypeVar("R")

STORING = object()
"""The context in which a model is serialised for storage."""

_WORTH_PACKING = 64 * 1024
_MAX_BODY = MAX_ITEM_BYTES - 8192
MAX_UNPACKED_BYTES = 4 * 1024 * 1024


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
    body = _packed(value)
    if size_of(body) > _MAX_BODY:
        raise Invalid("body", "makes the stored settings larger than 390 KB; shorten filters or lists")
    return Put(key, {**body, "version": new_version(), **attributes}, as_read("version", version))


def fits(value: BaseModel) -> bool:
    return size_of(_packed(value)) <= _MAX_BODY


def _packed(value: BaseModel) -> Item:
    text = exact_json.dumps(value.model_dump(by_alias=True, context=STORING))
    data = text.encode()
    if not _WORTH_PACKING < len(data) <= MAX_UNPACKED_BYTES:
        return {"doc": text}
    return {"packed": base64.b64encode(zlib.compress(data)).decode()}


def _text_of(item: Item) -> str:
    return str(item["doc"]) if "doc" in item else zlib.decompress(base64.b64decode(item["packed"])).decode()


class _Parsed:
    """Settings that this process has parsed lately, by their text. What they have worked out stays too."""

    _BUDGET = 4 * 1024 * 1024

    def __init__(self) -> None:
        self._values: dict[tuple[type[BaseModel], str], BaseModel] = {}
        self._size = 0

    def of(self, model: type[M], text: str) -> M:
        if not isinstance(value := self._values.get((model, text)), model):
            if self._size > self._BUDGET:
                self._values, self._size = {}, 0
            value = self._values[model, text] = model.model_validate(exact_json.loads(text))
            self._size += len(text)
        return value


_PARSED = _Parsed()


@dataclass(frozen=True)
class Documents(Generic[M]):
    """One kind of document. Those with the same owner, mostly a workspace, can be listed."""

    kind: str
    model: type[M]
    often_read: bool = False
    """Whether a parsed value is worth keeping. It is then shared, so nothing may change it in place."""

    def key(self, owner: str, name: str) -> Key:
        return Key(Table.CONTROL, partition(self.kind, owner), name)

    def parse(self, item: Item) -> Stored[M]:
        model, text = self.model, _text_of(item)
        value = _PARSED.of(model, text) if self.often_read else model.model_validate(exact_json.loads(text))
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
        between = (after + "\0", AFTER_EVERY_IDENTIFIER) if after else None
        return Query(Table.CONTROL, partition(self.kind, owner), between)

    def all(self, store: Store, owner: str) -> Iterator[Stored[M]]:
        return map(self.parse, store.items(self.query(owner)))


def retrying(store: Store, attempt: Callable[[int], R], trouble: str) -> R:
    """The one loop for races: `attempt` runs again, with its number, if what it read has changed."""
    for number in attempts(store.clock, trouble):
        with suppress(ConditionFailed, Changed):
            result = attempt(number)
            break
    return result


def commit(store: Store, plan: Callable[[], tuple[Sequence[Write], R]]) -> R:
    """Read, decide and write as one step."""

    def attempt(_: int) -> R:
        writes, result = plan()
        if writes:
            store.transact(writes)
        return result

    return retrying(store, attempt, "Other requests keep changing the same objects")
