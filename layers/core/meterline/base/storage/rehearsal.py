"""A store in which transactions stay in memory, to show what several in a row would make."""

from collections.abc import Iterable, Sequence

from meterline.base.storage.forwarding import Forwarding
from meterline.base.storage.items import Item, Key, Put, Write
from meterline.base.storage.store import Page, Query, Store
from meterline.base.values.fields import AFTER_EVERY_IDENTIFIER


class Rehearsal(Forwarding):
    """It takes only their puts, and checks no condition. Single writes, which save folds, are real."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._written: dict[Key, Item] = {}

    def transact(self, writes: Sequence[Write]) -> None:
        self._written.update((each.key, each.item) for each in writes if isinstance(each, Put))

    def get(self, key: Key) -> Item | None:
        return self._written.get(key) or self.inner.get(key)

    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        keys = list(keys)
        return self.inner.get_many(keys) | {key: self._written[key] for key in keys if key in self._written}

    def query(self, query: Query, limit: int, after: Item | None = None) -> Page:
        page = self.inner.query(query, limit, after)
        low, high = query.between or ("", AFTER_EVERY_IDENTIFIER)
        own = {
            key.sk: item
            for key, item in self._written.items()
            if (key.table, key.pk) == (query.table, query.partition) and low <= key.sk <= high
        }
        if not own:
            return page

        def is_past(sk: str, place: Item) -> bool:
            return bool(sk < place["sk"] if query.descending else sk > place["sk"])

        items = {each["sk"]: each for each in page.items} | {
            sk: item
            for sk, item in own.items()
            if (not after or is_past(sk, after)) and not (page.resume and is_past(sk, page.resume))
        }
        return Page([items[sk] for sk in sorted(items, reverse=query.descending)], page.resume)
