"""A store that passes each call on to another, for those that change only some."""

from collections.abc import Iterable, Sequence

from meterline.base.storage.items import Delete, Item, Key, Put, Table, Update, Write
from meterline.base.storage.store import Page, Query, Store


class Forwarding(Store):
    def __init__(self, store: Store) -> None:
        super().__init__(store.clock, store.threads)
        self.deadline = store.deadline
        self._store = store

    @property
    def inner(self) -> Store:
        return self._store.until(self.deadline)

    def get(self, key: Key) -> Item | None:
        return self.inner.get(key)

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        return self.inner.get_many(keys)

    def query(self, query: Query, limit: int, after: Item | None = None) -> Page:
        return self.inner.query(query, limit, after)

    def scan(self, table: Table, limit: int, after: Item | None = None) -> Page:
        return self.inner.scan(table, limit, after)

    def estimate(self, table: Table) -> int:
        return self.inner.estimate(table)

    def write(self, write: Put | Delete) -> None:
        self.inner.write(write)

    def update(self, update: Update) -> Item | None:
        return self.inner.update(update)

    def transact(self, writes: Sequence[Write]) -> None:
        self.inner.transact(writes)
