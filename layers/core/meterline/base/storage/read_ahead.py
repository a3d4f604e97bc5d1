"""A store that reads nothing twice, so that one batch can fetch what several steps will ask for."""

from collections.abc import Iterable

from meterline.base.storage.forwarding import Forwarding
from meterline.base.storage.items import Item, Key
from meterline.base.storage.store import Page, Query, Store


class ReadAhead(Forwarding):
    """For one attempt at one commit. It does not see writes, not even its own."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._items: dict[Key, Item | None] = {}
        self._pages: dict[tuple[Query, int], Page] = {}

    def afresh(self) -> Store:
        return self.inner

    def read_ahead(self, keys: Iterable[Key]) -> None:
        self.get_many(keys)

    def get(self, key: Key) -> Item | None:
        return self.get_many([key]).get(key)

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        keys = list(keys)
        if unread := [key for key in dict.fromkeys(keys) if key not in self._items]:
            self._items.update(dict.fromkeys(unread) | self.afresh().get_many(unread))
        return {key: item for key in keys if (item := self._items[key])}

    def query(self, query: Query, limit: int, after: Item | None = None) -> Page:
        if after:
            return self.afresh().query(query, limit, after)
        if (query, limit) not in self._pages:
            self._pages[query, limit] = self.afresh().query(query, limit)
        return self._pages[query, limit]
