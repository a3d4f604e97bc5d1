"""Pages: rows packed in the order of their places. Pure.

A page holds the rows from its key up to the next page's key. It splits when it outgrows one write unit,
and rows never move between pages otherwise. A row by itself, under its own place, is stored as in format 1.
"""

import json
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise

from meterline.base.storage import EXPIRES, Item
from meterline.base.values.instants import EARLIEST, STAMP_LENGTH
from meterline.metering.events import Content
from meterline.metering.series import Row, Series

PAGE_BYTES = 1024
MAX_ROWS = 200
MAX_TEXT = 64 * 1024
"""With MAX_ROWS, keeps a page that compresses very well from being slow to open."""

_ATTRIBUTES = 110
"""Room for the sort key and the other attributes."""
_FIRST_ROW = 130
"""About what a page takes before compression has anything to refer back to."""
_SAMPLE = 48


def packed(rows: Sequence[Row]) -> bytes:
    """One line of times, revisions and ids, and then a line for each record."""
    times = [rows[0].timestamp, *(later.timestamp - row.timestamp for row, later in pairwise(rows))]
    keys = json.dumps(
        [times, [row.revision for row in rows], [row.record_id for row in rows]],
        separators=(",", ":"),
        ensure_ascii=False,
    )
    compressor = zlib.compressobj(6, wbits=-15, memLevel=5)
    text = "\n".join([keys, *(row.content.text if row.content else "" for row in rows)])
    return compressor.compress(text.encode()) + compressor.flush()


def unpacked(customer: str, data: bytes) -> list[Row]:
    try:
        keys, *texts = zlib.decompress(data, wbits=-15).decode().split("\n")
    except zlib.error as error:
        raise ValueError("The rows cannot be unpacked") from error
    times, revisions, ids = json.loads(keys)
    return [
        Row(timestamp, record_id, revision, Content(customer, timestamp, text) if text else None)
        for timestamp, revision, record_id, text in zip(accumulate(times), revisions, ids, texts, strict=True)
    ]


def text_size(rows: Sequence[Row]) -> int:
    return sum(len(row.content.text) for row in rows if row.content)


class Page:
    def __init__(self, series: Series, item: Item) -> None:
        self.series = series
        self.item = item
        self.key: str = item["sk"][2:]
        self.commit: int = item.get("commit", 0)

    @cached_property
    def rows(self) -> list[Row]:
        item, customer = self.item, self.series.customer
        if "rows" in item:
            return unpacked(customer, item["rows"])
        timestamp = int(self.key[:STAMP_LENGTH]) + EARLIEST
        content = Content(customer, timestamp, item["record"]) if "record" in item else None
        return [Row(timestamp, self.key[STAMP_LENGTH + 1 :], item["revision"], content)]

    @cached_property
    def by_place(self) -> dict[str, Row]:
        return {row.place: row for row in self.rows}

    @property
    def tombstones_until(self) -> int:
        """In epoch seconds. After that its tombstones may go."""
        return int(self.item.get("tombstones") or self.item.get(EXPIRES) or 0)


def page_attributes(key: str, rows: Sequence[Row], data: bytes | None, tombstones_until: int) -> Item:
    attributes: Item
    if len(rows) == 1 and rows[0].place == key:
        (row,) = rows
        attributes = {"revision": row.revision, **({"record": row.content.text} if row.content else {})}
    else:
        attributes = {"rows": data or packed(rows), "format": 2}
    live = sum(1 for row in rows if row.content)
    if live < len(rows):
        attributes["tombstones" if live else EXPIRES] = tombstones_until
    return attributes


def room_in(series: Series, item_bytes: int) -> int:
    """For packed rows. A series with long names takes one more unit, rather than a page for each row."""
    room = item_bytes - _ATTRIBUTES - len(series.pk.encode())
    return room if 2 * room > item_bytes or item_bytes < 1024 else room + item_bytes


def fitting(rows: Sequence[Row], room: int) -> bytes | None:
    if len(rows) > MAX_ROWS or text_size(rows) > MAX_TEXT:
        return None
    return data if len(data := packed(rows)) <= room else None


def cut(rows: Sequence[Row], room: int) -> Iterator[tuple[Sequence[Row], bytes | None]]:
    """Into pages of equal length that are as full as a sample suggests, each with its packed form."""
    if len(rows) == 1:
        yield rows, None
        return
    sample = rows[:_SAMPLE]
    data = packed(sample)
    if len(rows) > _SAMPLE and len(data) < room:
        sample = rows[:MAX_ROWS]
        data = packed(sample)
    if len(sample) == len(rows) <= MAX_ROWS and len(data) <= room and text_size(rows) <= MAX_TEXT:
        yield rows, data
        return
    fit = len(sample) * max(room - _FIRST_ROW, 1) * 97 // (max(len(data) - _FIRST_ROW, 1) * 100)
    count = max(-(-len(rows) // min(max(fit, 1), MAX_ROWS)), 2)
    for number in range(count):
        yield from cut(rows[number * len(rows) // count : (number + 1) * len(rows) // count], room)


def key_between(before: Row, rows: Sequence[Row]) -> str:
    """The shortest key for a page that follows `before`, or the place of a row that is by itself."""
    place = rows[0].place
    if len(rows) == 1:
        return place
    return next(place[:length] for length in range(1, len(place) + 1) if place[:length] > before.place)
