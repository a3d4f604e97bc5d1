"""Listing messages and endpoints, by `take` and `skip` or by `limit` and `iterator`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import Annotated, Generic, NamedTuple, TypeVar, get_args

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema

from meterline.base.errors import Refused, quoted
from meterline.base.http.filters import STAMPED, Kind
from meterline.base.http.lists import Meta, Paging
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import Item, Store
from meterline.base.values.fields import Instant, MadeId, Model
from meterline.base.values.ids import first_id, made_at
from meterline.base.values.instants import iso, parse
from meterline.base.webhooks import endpoints
from meterline.base.webhooks.endpoints import EndpointReply
from meterline.base.webhooks.messages import MESSAGES, DataOf, MessageReply, shown
from meterline.base.webhooks.outbox import MessageType

LISTED = 10_000
"""A list counts no further back than this. `before` moves the window."""

T = TypeVar("T", EndpointReply, MessageReply)
S = TypeVar("S")


def _before(text: str) -> str:
    try:
        return first_id("msg", parse(text))
    except Refused:
        if text[0].isdigit():
            raise
        return text


def _types(text: str) -> tuple[str, ...]:
    for each in (names := tuple(text.split(","))):
        if each not in get_args(MessageType):
            raise Refused(f"{quoted(each)} is not one of {', '.join(get_args(MessageType))}")
    return names


class _Iterating(Paging):
    limit: int | None = Field(None, ge=1, le=250)
    """In place of `take`."""
    iterator: MadeId | None = None
    """The `meta.iterator` of the page before."""


class EndpointsQuery(_Iterating):
    filterable = {**STAMPED, "url": Kind.NAME, "description": Kind.NAME}
    searched = ("url", "description")


class MessagesQuery(_Iterating):
    filterable = {"id": Kind.WORD, "event_type": Kind.WORD, "created_at": Kind.TIME}
    other_names = {"event_types[]": "event_types"}

    event_type: MessageType | None = None
    event_types: (
        Annotated[tuple[str, ...], PlainValidator(_types), WithJsonSchema({"type": "string"})] | None
    ) = None
    """With commas between them."""
    before: Annotated[MadeId, AfterValidator(_before)] | None = None
    """A message's id, or an instant."""
    after: Instant | None = None


class IteratorMeta(Meta):
    iterator: str | None
    """Null on the last page."""
    done: bool


class Iterated(Model, Generic[S]):
    meta: IteratorMeta
    data: list[S]


class _Listed(NamedTuple):
    id: str
    event_type: str
    created_at: str
    item: Item


def list_endpoints(store: Store, workspace: str, query: EndpointsQuery) -> Iterated[EndpointReply]:
    found = (each for each in endpoints.every(store, workspace) if each.id > (query.iterator or ""))
    return _page(filter(query.admits, found), query, lambda each: each.shown)


def list_messages(
    store: Store, workspace: str, query: MessagesQuery, data_of: DataOf
) -> Iterated[MessageReply]:
    low = "m" if query.after is None else first_id("msg", query.after + 1)
    high = min(query.before or "n", query.iterator or "n")
    newest = replace(MESSAGES.query(workspace), between=(low, high), descending=True)
    items = (item for item in islice(store.items(newest), LISTED) if item["sk"] != high)
    found = (
        each
        for each in (_Listed(item["sk"], item["type"], iso(made_at(item["sk"])), item) for item in items)
        if query.event_type in (None, each.event_type)
        and each.event_type in (query.event_types or [each.event_type])
        and query.admits(each)
    )
    return _page(found, query, lambda each: shown(store, workspace, MESSAGES.parse(each.item).value, data_of))


def _page(found: Iterable[S], query: _Iterating, show: Callable[[S], T]) -> Iterated[T]:
    """It ends early if it would not fit a reply."""
    rows, data, room = list(found), list[T](), MAX_REPLY_BYTES - 1000
    for row in map(show, rows[query.skip :][: query.limit or query.take]):
        if (room := room - size_in_reply(json_text(row)) - 1) < 0 and data:
            break
        data.append(row)
    done = query.skip + len(data) >= len(rows)
    iterator = data[-1].id if data and not done else None
    meta = IteratorMeta(total=len(rows), taken=len(data), skipped=query.skip, iterator=iterator, done=done)
    return Iterated(meta=meta, data=data)
