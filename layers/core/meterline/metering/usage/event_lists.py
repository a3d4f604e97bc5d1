"""The lists of events: all of a type, and those that an aggregator counts."""

import base64
from collections.abc import Iterable, Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator, WithJsonSchema

from meterline.base.errors import Invalid, Refused
from meterline.base.http.lists import Listing, Paging, listing
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import Store
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.fields import Identifier, Instant, Model, Timestamp, identifier
from meterline.base.values.instants import iso
from meterline.metering.aggregators import Aggregator
from meterline.metering.events import Identity, event_from
from meterline.metering.meters import EVERY_EVENT
from meterline.metering.series import Row
from meterline.metering.usage.listing import Window, page
from meterline.metering.usage.selection import Selection

MAX_RECORD_IDS = 1000
MAX_LIMIT = 5000


def _cursor(text: str) -> tuple[int, str]:
    try:
        timestamp, _, record_id = base64.urlsafe_b64decode(text + "==").decode().partition(":")
        return int(timestamp), record_id
    except ValueError:
        raise Refused("is not a cursor; pass the next_cursor of the previous page") from None


def _record_ids(text: str) -> tuple[str, ...]:
    """An id may itself hold commas or spaces, so the text as a whole is tried too."""
    parts = text.split(",")
    if len(parts) > MAX_RECORD_IDS:
        raise Refused(f"lists more than {MAX_RECORD_IDS} ids; ask for fewer")
    whole = [text] if len(text.encode(errors="replace")) <= 256 else []
    return tuple(dict.fromkeys(identifier(each) for each in [*parts, *whole] if each))


_TEXT = WithJsonSchema({"type": "string"})


class EventsQuery(Paging):
    other_names = {
        "timestamp__gte": "timestamp_gte",
        "timestamp__lte": "timestamp_lte",
        "record_id": "record_id__equals",
    }

    record_id__equals: Identifier | None = None
    timestamp__gt: Instant | None = None
    timestamp__lt: Instant | None = None
    event_type: Identifier
    customer_id: Identifier | None = None
    record_id__in: Annotated[tuple[str, ...], PlainValidator(_record_ids), _TEXT] | None = None
    timestamp_gte: Instant | None = None
    timestamp_lte: Instant | None = None
    limit: int | None = Field(None, ge=1, le=MAX_LIMIT)
    """In place of `take`, for exports. A page ends early if it would pass 6 MB."""
    order: Literal["asc", "desc"] = "desc"
    cursor: Annotated[tuple[int, str], PlainValidator(_cursor), _TEXT] | None = None


class EventReply(Model):
    id: str
    event_type: str
    timestamp: Timestamp
    customer_id: str
    record_id: str
    record: dict[str, Any]


class EventListing(Listing[EventReply]):
    next_cursor: str | None


class UsageEvent(Model):
    id: str
    name: str
    timestamp: Timestamp
    payload: dict[str, Any]


def list_events(
    store: Store, workspace: str, query: EventsQuery, names: Sequence[str] | None
) -> EventListing:
    span = Span(
        ALL_TIME.start if query.timestamp_gte is None else query.timestamp_gte,
        ALL_TIME.end if query.timestamp_lte is None else query.timestamp_lte + 1,
    )
    if span.start >= span.end and query.timestamp_lte is not None:
        raise Invalid("timestamp_lte", "is before timestamp_gte; swap them")
    after, before = query.timestamp__gt, query.timestamp__lt
    span = span.within(
        Span(span.start if after is None else after + 1, span.end if before is None else before)
    )
    span, ids = Span(span.start, max(span)), query.record_id__in
    if one := query.record_id__equals:
        ids = (one,) if ids is None or one in ids else ()
    take = query.limit or query.take
    # One row more than asked for tells whether there is a next page.
    window = Window(span, take + 1, query.skip, query.order == "desc", query.cursor)
    if ids is None:
        selection = Selection(store, workspace, query.event_type, EVERY_EVENT, names)
        total, (rows, cut_short) = selection.total(span).matched, page(selection, window)
    else:
        identities = [Identity(workspace, query.event_type, record_id) for record_id in ids]
        found, cut_short = _looked_up(store, identities, names, window), False
        total, rows = len(found), [row for row in found if window.admits(row.place)][query.skip :]
    data = _fitting(_event_reply(workspace, query.event_type, row) for row in rows[:take])
    cursor = _cursor_after(rows[len(data) - 1]) if data and (cut_short or len(data) < len(rows)) else None
    return EventListing(meta=listing(data, total, query).meta, data=data, next_cursor=cursor)


def _fitting(events: Iterable[EventReply]) -> list[EventReply]:
    found, room = [], MAX_REPLY_BYTES - 2000
    for event in events:
        if (room := room - size_in_reply(json_text(event)) - 1) < 0:
            break
        found.append(event)
    return found


def _looked_up(
    store: Store, identities: list[Identity], names: Sequence[str] | None, window: Window
) -> list[Row]:
    """From the Events table, so that a write is seen at once."""
    events = map(event_from, store.get_many(identity.key for identity in identities).values())
    rows = [
        Row(content.timestamp, event.identity.record_id, event.revision, content)
        for event in events
        if (content := event.content)
        and window.span.holds(content.timestamp)
        and (names is None or content.customer in names)
    ]
    return sorted(rows, key=lambda row: row.place, reverse=window.descending)


def _cursor_after(row: Row) -> str:
    return base64.urlsafe_b64encode(f"{row.timestamp}:{row.record_id}".encode()).decode().rstrip("=")


def _event_reply(workspace: str, event_type: str, row: Row) -> EventReply:
    assert row.content
    return EventReply(
        id=Identity(workspace, event_type, row.record_id).event_id,
        event_type=event_type,
        timestamp=iso(row.timestamp),
        customer_id=row.content.customer,
        record_id=row.record_id,
        record=row.content.record,
    )


def list_counted(
    aggregator: Aggregator, selection: Selection, span: Span, paging: Paging
) -> Listing[UsageEvent]:
    def shown(row: Row) -> UsageEvent:
        event = _event_reply(selection.workspace, selection.event_type, row)
        exposed = aggregator.exposed_event_keys
        return UsageEvent(
            id=event.id,
            name=aggregator.custom_event_name or event.event_type,
            timestamp=event.timestamp,
            payload={name: value for name, value in event.record.items() if not exposed or name in exposed},
        )

    total = selection.total(span).matched
    rows = page(selection, Window(span, paging.take, paging.skip))[0] if paging.skip < total else []
    return listing([shown(row) for row in rows], total, paging)
