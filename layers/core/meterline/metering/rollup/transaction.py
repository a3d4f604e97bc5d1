"""Drafts of some series, and the one transaction that commits them.

Each commit to a series rewrites its head and its tail, on condition that both are as they were read.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import astuple, replace

from meterline.base.clock import DAY, SECOND
from meterline.base.storage import (
    EXPIRES,
    MAX_TRANSACTION_ITEMS,
    Check,
    Item,
    Put,
    Store,
    Write,
    as_read,
    size_of,
)
from meterline.base.values.ids import new_version
from meterline.base.values.instants import LATEST
from meterline.metering.meters.builds import queueing_build
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.draft import Draft
from meterline.metering.rollup.refine import refine
from meterline.metering.rollup.refold import Refolder
from meterline.metering.rollup.repage import page_writes
from meterline.metering.series import BUILT, Grain, Series
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Bucket, new_bucket_version, states_text
from meterline.metering.series.touches import with_touch
from meterline.metering.series.whole_reads import snapshots_of

MAX_UNITS = 900
"""On one partition, which takes 1,000 a second. DynamoDB may never admit more at once."""

_FULL = 92
_TEXT_IN_PAGE = 2000
_FEW_METERS = 8


class TooMuch(Exception):
    """For one transaction. Less has to be done at once."""


class Transaction:
    def __init__(self, store: Store, registry: Registry, series: Iterable[Series]) -> None:
        """`series` are those that may be written, and those that what is written depends on."""
        self._store = store
        snapshots = snapshots_of(store, series)
        if any(each.head.cursors.keys() - registry.value.meters.keys() for each in snapshots):
            registry = Registry(store, registry.workspace, registry.event_type)
        self.registry = registry
        self.drafts = {
            each.series.customer: Draft(each, registry.value.meters, registry.value.format)
            for each in snapshots
        }
        self._refolders = [Refolder(each) for each in self.drafts.values()]
        self.unseen: list[Series] = []
        """After `writes`: series that were empty, and that the writes count on without a condition."""

    def refold(self) -> None:
        """Bring the drafts' states up to date, before they are read or written."""
        for draft, refolder in zip(self.drafts.values(), self._refolders, strict=True):
            draft.settle()
            refolder.refold()

    def is_full(self, more: int) -> bool:
        """A quick estimate, with so many more items. `writes` has the last word."""
        items = more
        for draft in self.drafts.values():
            pages = 2 * len(draft.touched_pages) + draft.new_text // _TEXT_IN_PAGE
            items += (
                2 + len(draft.changed_buckets) + (pages if draft.layout.packs_rows else len(draft.new_rows))
            )
            if len(draft.meters) > _FEW_METERS and len(draft.changed_buckets) > len(Grain):
                draft.settle()
                if len(draft.changed_buckets) * 2 * _bucket_units(draft) > MAX_UNITS // 2:
                    return True
        return items >= _FULL

    def writes(self, more: Sequence[Write] = (), at_any_cost: bool = False, reserved: int = 0) -> list[Write]:
        """With `more` that commit together with them, and room for `reserved` others.

        `at_any_cost` is for what cannot be made smaller.
        """
        self.refold()
        drafts, now = list(self.drafts.values()), self._store.clock.now()
        opened = [each for each in drafts if each.is_open]
        if not (opened or more):
            return self._appending(drafts)
        builds = (queueing_build(now, *astuple(each.series)) for each in opened if each.needs_backfill)
        writes = [*more, *builds]
        if any(each.drops_meters for each in opened):
            # Otherwise a meter that has just been asked for again could be dropped behind its job.
            writes.append(self.registry.unchanged())
        writes += [_unchanged_or_appended(each) for each in drafts if not each.is_open]
        pages = {each: page_writes(each, now) for each in opened}

        def room() -> int:
            of_drafts = sum(2 + len(pages[each]) + len(each.changed_buckets) for each in opened)
            return MAX_TRANSACTION_ITEMS - len(writes) - reserved - of_drafts

        if room() < 0 and at_any_cost:
            pages = {each: page_writes(each, now, split=False) for each in opened}
        if room() < 0:
            raise TooMuch
        for each in opened:
            units = _bucket_units(each)
            spare = (MAX_UNITS // 2 - len(pages[each])) // units - len(each.changed_buckets) - 2
            refine(each, min(room(), max(spare, 1)))
        commit = max([now, *(max(each.head.commit, each.tail.commit) + 1 for each in opened)])
        moves = any(each.moves or (each.replaces and self.registry.value.keeps_past) for each in opened)
        for each in opened:
            own = pages[each] + [_bucket_write(each, bucket, now) for bucket in each.changed_buckets.values()]
            partners = [other.series.customer for other in opened if other is not each]
            earliest = min((row.timestamp for row in each.new_rows.values()), default=LATEST)
            touches = with_touch(each.head, commit, earliest) if self.registry.value.drawn_on else ""
            sealed = committing(each, own, commit, moves, partners, _next_tail(each), touches)
            if not at_any_cost and 2 * sum(-(-size_of(one.item) // 1024) for one in sealed) > MAX_UNITS:
                raise TooMuch
            writes += sealed
        return writes

    def _appending(self, drafts: Sequence[Draft]) -> list[Write]:
        """One write needs no transaction, so a name without events is looked at afterwards instead."""
        if not any(each.appends for each in drafts):
            return []
        self.unseen = [each.series for each in drafts if not (each.head.version or each.tail.version)]
        return [_unchanged_or_appended(each) for each in drafts if each.series not in self.unseen]


def committing(
    snapshot: Snapshot,
    own: Sequence[Put],
    commit: int,
    moves: bool,
    partners: Sequence[str],
    tail: Tail | None,
    touches: str = "",
) -> list[Put]:
    """Marks the series' writes with their commit, and adds the head that lists them, and the tail."""
    series, head, version = snapshot.series, snapshot.head, new_version()
    marks: Item = {"commit": commit, **({"moves": 1} if moves else {})}
    manifest = json.dumps(
        [[each.key.sk for each in own], partners], separators=(",", ":"), ensure_ascii=False
    )
    attributes = replace(head, manifest=manifest, moved=version if moves else head.moved).attributes()
    attributes |= {"version": version, "commit": commit, "format": 2 if tail else 1}
    if touches:
        attributes["touches"] = touches
    writes = [Put(series.head_key, attributes, as_read("version", head.version))]
    if tail:
        writes.append(replace(tail, commit=commit).saving(version))
    return [*writes, *(Put(each.key, each.attributes | marks, each.condition) for each in own)]


def _bucket_units(draft: Draft) -> int:
    """About what one bucket takes, as each holds states like the head's."""
    return 1 + len(states_text(draft.head.states)) // 1024


def _unchanged_or_appended(draft: Draft) -> Write:
    series, tail = draft.series, draft.tail
    if draft.appends:
        return tail.saving(new_version())
    if tail.version:
        return Check(series.tail_key, as_read("version", tail.version))
    return Check(series.head_key, as_read("version", draft.head.version))


def _bucket_write(draft: Draft, bucket: Bucket, now: int) -> Put:
    """One that is emptied stays for a day. Were it deleted, a read could not tell that it had changed."""
    if not bucket.events:
        bucket = replace(draft.new_bucket(bucket.grain, bucket.span.start), version=bucket.version)
    attributes = bucket.attributes() | {"version": new_bucket_version()}
    if not bucket.events:
        attributes[EXPIRES] = (now + DAY) // SECOND
    # A function of the first release lists no writes, so what is read beside it needs a condition.
    return Put(
        bucket.key, attributes, () if draft.layout.numbers_commits else as_read("version", bucket.version)
    )


def _next_tail(draft: Draft) -> Tail | None:
    if not draft.layout.has_tail:
        return None
    changed = {
        each.span.start: each.events for each in draft.changed_buckets.values() if each.grain is Grain.MONTH
    }
    months = [start for start, events in changed.items() if events]
    months += [each for each in draft.tail.months if each not in changed]
    # While a meter is being built it takes no rows, so that all writers respect the backfill's lease.
    building = any(cursor != BUILT for cursor in draft.head.cursors.values())
    return Tail(
        draft.series,
        draft.tail.version,
        bound=draft.bound,
        months=() if building else tuple(months[:2]),
        meters=len(draft.head.cursors),
    )
