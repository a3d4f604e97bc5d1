"""Storing and finding statements. Ids sort by the time of closing."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from meterline.base.errors import Invalid, NotFound, quoted
from meterline.base.http.lists import listing
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import (
    Documents,
    Item,
    Key,
    Put,
    Query,
    Store,
    Table,
    Write,
    partition,
    put,
    retrying,
)
from meterline.base.storage.store import Changed
from meterline.base.values import exact_json
from meterline.base.values.ids import fingerprint, first_id, made_at
from meterline.base.values.instants import EARLIEST, iso
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.statements.schema import (
    Adjustment,
    Definitions,
    Statement,
    StatementFilters,
    StatementListing,
    StatementsQuery,
)
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import Piece, claim_of
from meterline.metering.customers.accounts import account_of

STATEMENTS = Documents("statement", Statement)
_DEFINITIONS = Documents("statement definitions", Definitions, often_read=True)
_LAST_ID = "stm`"

Filed = tuple[Statement, str]
"""With the name of its definitions."""


class _Entry(NamedTuple):
    """What an index says of a statement."""

    id: str
    subscription_id: str
    customer_id: str
    closed_at: str

    @classmethod
    def of(cls, item: Item) -> "_Entry":
        return cls(item["sk"], item["subscription"], item["customer"], iso(made_at(item["sk"])))


def _owner(workspace: str, subscription_id: str) -> str:
    return f"{workspace}/{subscription_id}"


def _index(workspace: str, owner: str = "") -> str:
    """The statements of a subscription, of a customer, or of all."""
    return partition("statement index", workspace, owner)


def indexing(workspace: str, statement: Statement) -> list[Put]:
    entry = {"subscription": statement.subscription_id, "customer": statement.customer_id}
    return [
        Put(Key(Table.CONTROL, _index(workspace, owner), statement.id), entry)
        for owner in ("", *entry.values())
    ]


def saving(
    store: Store, workspace: str, statement: Statement, definitions: Definitions, as_of: int
) -> list[Write]:
    """Definitions are named by their content, so the statements that have the same share one item."""
    name = fingerprint(exact_json.canonical(definitions))
    key = STATEMENTS.key(_owner(workspace, statement.subscription_id), statement.id)
    writes: list[Write] = [
        put(key, statement, definitions=name, as_of=as_of),
        *indexing(workspace, statement),
    ]
    if not store.get(shared := _DEFINITIONS.key(workspace, name)):
        writes.append(replace(put(shared, definitions), condition=()))
    return writes


def get(store: Store, workspace: str, statement_id: str) -> Statement:
    if not (entry := store.get(Key(Table.CONTROL, _index(workspace), statement_id))):
        raise NotFound(f"There is no statement {quoted(statement_id)}")
    return STATEMENTS.get(store, _owner(workspace, entry["subscription"]), statement_id).value


def closed_since(
    store: Store,
    workspace: str,
    subscription_id: str,
    instant: int,
    expect: int = 500,
    last: str | None = None,
) -> Iterator[Filed]:
    """Oldest first."""
    query = replace(
        STATEMENTS.query(_owner(workspace, subscription_id)),
        between=(first_id("stm", instant), last or _LAST_ID),
    )
    return ((STATEMENTS.parse(item).value, item["definitions"]) for item in store.items(query, expect))


def newest_first(store: Store, workspace: str, subscription: Subscription) -> Iterator[tuple[Statement, int]]:
    """Each with the subscription's `as_of` after it. None of its amounts counts at a later instant."""
    query = replace(STATEMENTS.query(_owner(workspace, subscription.id)), descending=True)
    items = store.items(query, expect=3)
    for number in range(subscription.statements, 0, -1):
        item = next(items, {})
        check_number(statement := STATEMENTS.parse(item).value if item else None, number)
        assert statement
        yield statement, item.get("as_of", EARLIEST)


def check_number(statement: Statement | None, number: int) -> None:
    """A subscription may be seen before the statement that was committed with it, or the other way round."""
    if not statement or statement.number != number:
        raise Changed(f"The statement {number} is not there; if that lasts, run meterline audit")


def definitions_of(store: Store, workspace: str, filed: Sequence[Filed]) -> dict[str, Definitions]:
    keys = {name: _DEFINITIONS.key(workspace, name) for _, name in filed}
    items = _all_of(store, list(keys.values()))
    return {name: _DEFINITIONS.parse(items[key]).value for name, key in keys.items()}


def _all_of(store: Store, keys: Sequence[Key]) -> dict[Key, Item]:
    """They are written together with what names them, but a transaction shows one item at a time."""

    def attempt(_: int) -> dict[Key, Item]:
        if len(items := store.get_many(keys)) < len(keys):
            raise Changed
        return items

    return retrying(store, attempt, "Part of a statement is missing; if that lasts, run meterline audit")


def statements_of(
    store: Store, workspace: str, subscription: Subscription, pieces: Sequence[Piece]
) -> list[str | None]:
    names = [(each.item.claim, iso(each.span.start)) for each in pieces]
    closed = {
        name: subscription.cycle.period_at(each.item.interval, each.span.start).start
        if each.item.in_advance
        else each.due
        for name, each in zip(names, pieces, strict=True)
        if each.span.start < subscription.billed_until(each.item)
    }
    found: dict[tuple[str, str], str | None] = {}
    if closed:
        for statement, _ in closed_since(store, workspace, subscription.id, min(closed.values()), 2):
            rows: list[ChargeLine | Adjustment] = [*statement.adjustments, *statement.lines]
            found |= {
                (claim_of(each.product_id, each.type), each.period_start): each.statement_id
                for each in rows
                if not each.adjustment
            }
            if closed.keys() <= found.keys():
                break
    return [found.get(name) if name in closed else None for name in names]


def indexed(
    store: Store, workspace: str, query: StatementFilters, first: str, descending: bool, expect: int = 102
) -> Iterator[Item]:
    """What the index has of those that match, from the id `first` on if there is one."""
    customer = account_of(store, workspace, query.customer_id).id if query.customer_id else None
    low = first_id("stm", query.closed_at__gte or 0)
    high = _LAST_ID if query.closed_at__lt is None else first_id("stm", query.closed_at__lt)
    between = (low, min(high, first or high)) if descending else (max(low, first), high)
    index = Query(
        Table.CONTROL, _index(workspace, query.subscription_id or customer or ""), between, descending
    )
    query = query.with_ids("customer_id", lambda name: account_of(store, workspace, name).id)
    entries = (each for each in store.items(index, expect) if customer in (None, each["customer"]))
    return (each for each in entries if not query.conditions or query.admits(_Entry.of(each)))


def opened(store: Store, workspace: str, entries: Sequence[Item]) -> Iterator[Statement]:
    keys = [STATEMENTS.key(_owner(workspace, each["subscription"]), each["sk"]) for each in entries]
    items = _all_of(store, keys)
    return (STATEMENTS.parse(items[key]).value for key in keys)


def listed(store: Store, workspace: str, query: StatementsQuery) -> StatementListing:
    """A cursor carries the total, so that only the first page counts. A page has what one reply holds."""
    last, total = position(query.cursor) if query.cursor else ("", None)
    found = indexed(store, workspace, query, last, True, 2000 if total is None else query.take + 2)
    entries = (each for each in found if each["sk"] != last)
    skipped = sum(1 for _ in islice(entries, query.skip))
    wanted = list(islice(entries, query.take + 1))
    if total is None:
        total = skipped + len(wanted) + sum(1 for _ in entries)
    data, room = [], MAX_REPLY_BYTES - 1000
    for statement in opened(store, workspace, wanted[: query.take]):
        if (room := room - size_in_reply(json_text(statement))) < 0:
            break
        data.append(statement)
    cursor = f"{data[-1].id}.{total}" if data and len(data) < len(wanted) else None
    return StatementListing(meta=listing(data, total, query).meta, data=data, next_cursor=cursor)


def position(cursor: str) -> tuple[str, int]:
    """A cursor is a statement's id and a number."""
    name, _, number = cursor.partition(".")
    if not (name.startswith("stm_") and number.isascii() and number.isdigit()):
        raise Invalid("cursor", "is not a cursor; pass the next_cursor of the previous page")
    return name, int(number)
