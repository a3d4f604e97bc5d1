"""The interface that both engines implement. Reads are consistent, except through the index."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self, TypeVar

from meterline.base.clock import SECOND, Clock
from meterline.base.errors import Unavailable
from meterline.base.storage.items import Delete, Item, Key, Put, Table, Update, Write
from meterline.base.storage.room import sharing_room

T = TypeVar("T")
R = TypeVar("R")

MAX_PAGE_ITEMS = 2000
INDEX_LAG = 5 * SECOND
"""How far DynamoDB's index is taken to be behind, at most."""


class ConditionFailed(Exception):
    """Nothing was written: a condition did not hold, or another transaction was in the way."""

    def __init__(self, current: Item | None = None) -> None:
        super().__init__()
        self.current = current
        """The stored item, after a single write."""


class Changed(Unavailable):
    """What was being read has changed meanwhile, so the read has to start again."""


class OutOfTime(Unavailable):
    """The work itself has outlasted its deadline. A throttled table raises a plain Unavailable."""

    def __init__(self) -> None:
        super().__init__("The request ran out of time; send it again, or ask for less at once")


@dataclass(frozen=True)
class Query:
    table: Table
    partition: str
    between: tuple[str, str] | None = None
    """Lowest and highest sort key, both included."""
    descending: bool = False
    index: bool = False


@dataclass(frozen=True)
class Page:
    items: list[Item]
    resume: Item | None
    """Pass as `after` for the next page. None on the last one."""


class Store(ABC):
    """Every call raises Unavailable on storage trouble, or once the deadline has passed."""

    index_lag = 0

    def __init__(self, clock: Clock, threads: int = 1) -> None:
        self.clock = clock
        self.threads = threads
        self.deadline: int | None = None

    @abstractmethod
    def get(self, key: Key) -> Item | None: ...

    @abstractmethod
    def get_many(self, keys: Iterable[Key]) -> dict[Key, Item]:
        """Those of the items that exist."""

    @abstractmethod
    def query(self, query: Query, limit: int, after: Item | None = None) -> Page: ...

    @abstractmethod
    def scan(self, table: Table, limit: int, after: Item | None = None) -> Page:
        """A page of the whole table; a partition's items come together. Never on a request path."""

    @abstractmethod
    def estimate(self, table: Table) -> int:
        """Roughly how many items a scan will find."""

    @abstractmethod
    def write(self, write: Put | Delete) -> None: ...

    @abstractmethod
    def update(self, update: Update) -> Item | None:
        """Returns the item as it was before."""

    @abstractmethod
    def transact(self, writes: Sequence[Write]) -> None:
        """All of the writes or none of them."""

    def afresh(self) -> "Store":
        """A store that remembers no reads, as most do."""
        return self

    def read_ahead(self, keys: Iterable[Key]) -> None:  # noqa: B027
        """These may be asked for next. Only a store that remembers reads takes any notice."""

    def until(self, deadline: int | None) -> Self:
        """The same store, but one that starts no call after the deadline."""
        limited = copy.copy(self)
        limited.deadline = deadline
        return limited

    def within(self, duration: int) -> Self:
        """The same store, with a deadline no further off than this."""
        deadline = self.clock.now() + duration
        return self.until(min(deadline, self.deadline or deadline))

    @property
    def has_time(self) -> bool:
        return self.deadline is None or self.clock.now() < self.deadline

    def check_deadline(self) -> None:
        if not self.has_time:
            raise OutOfTime

    def items(self, query: Query, expect: int = MAX_PAGE_ITEMS) -> Iterator[Item]:
        """All that a query finds, fetched as it is used. Pages start at `expect` items and grow."""
        after = None
        while True:
            page = self.query(query, min(expect, MAX_PAGE_ITEMS), after)
            yield from page.items
            if (after := page.resume) is None:
                return
            expect *= 4

    def pages(self, table: Table, limit: int = 1000) -> Iterator[list[Item]]:
        after = None
        while True:
            page = self.scan(table, limit, after)
            yield page.items
            if (after := page.resume) is None:
                return

    def each(self, work: Callable[[T], R], inputs: Sequence[T]) -> list[R]:
        """Do independent storage work side by side, where the engine gains from that.

        Work that holds much says so with `make_room`, and then runs one at a time.
        """
        if self.threads == 1 or len(inputs) < 2:
            return [work(each) for each in inputs]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(sharing_room(work), inputs))


def chunks(values: Sequence[T], size: int) -> list[Sequence[T]]:
    return [values[start : start + size] for start in range(0, len(values), size)]
