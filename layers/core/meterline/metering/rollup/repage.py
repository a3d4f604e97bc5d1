"""The page writes that a draft's new rows come to. Pure."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

from meterline.base.clock import DAY, SECOND
from meterline.base.storage import EXPIRES, Put, as_read
from meterline.metering.rollup.draft import Draft
from meterline.metering.series import TOMBSTONE_LIFE, Row, pages
from meterline.metering.series.pages import Page, page_attributes

_Cut = list[tuple[Sequence[Row], bytes | None]]


def page_writes(draft: Draft, now: int, split: bool = True) -> list[Put]:
    """Without `split`, a page that has outgrown its size waits for a later commit with more room."""
    added: dict[Page | None, list[Row]] = defaultdict(list)
    by_key: dict[str, Page] = {}
    for place in sorted(draft.new_rows):
        page = draft.page_of[place]
        added[page and by_key.setdefault(page.key, page)].append(draft.new_rows[place])
    return [write for page, rows in added.items() for write in _writes(draft, page, rows, now, split)]


def _writes(draft: Draft, page: Page | None, added: list[Row], now: int, split: bool) -> Iterator[Put]:
    series, tombstones_until = draft.series, (now + TOMBSTONE_LIFE) // SECOND
    if not draft.layout.packs_rows:
        for row in added:
            old = page.by_place.get(row.place) if page else None
            attributes = page_attributes(row.place, [row], None, tombstones_until)
            yield Put(
                series.page_key(row.place), attributes, as_read("revision", old.revision if old else None)
            )
        return
    room, rows = pages.room_in(series, pages.PAGE_BYTES), added
    key, cut = added[0].place, _Cut()
    if page:
        kept = {row.place: row for row in page.rows if row.content or page.tombstones_until > now // SECOND}
        if all(row.content for row in added):
            tombstones_until = page.tombstones_until
        merged = kept | {row.place: row for row in added}
        rows = [merged[place] for place in sorted(merged)]
        if added[0].place <= max(page.rows[-1].place, page.key):
            key = page.key
        elif data := pages.fitting(rows, room):
            key, cut = page.key, [(rows, data)]
        else:  # the page stays as it is, and they begin another
            key, rows = pages.key_between(page.rows[-1], added), added
    cut = cut or (list(pages.cut(rows, room)) if split else [(rows, None)])
    keys = [key] + [pages.key_between(before[-1], after) for (before, _), (after, _) in pairwise(cut)]
    for number, (some, data) in enumerate(cut):
        following = {"next": keys[number + 1]} if number + 1 < len(keys) else {}
        attributes = page_attributes(keys[number], some, data, tombstones_until) | following
        if EXPIRES in attributes:  # not so soon that it is taken for a write that is yet to show
            attributes[EXPIRES] = max(tombstones_until, (now + DAY) // SECOND)
        yield Put(series.page_key(keys[number]), attributes)
