"""Building meters over past rows, in steps that can stop anywhere and resume."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from meterline.base.clock import MINUTE, SECOND
from meterline.base.errors import Unavailable
from meterline.base.jobs import SHIFT
from meterline.base.storage import (
    MAX_TRANSACTION_ITEMS,
    ConditionFailed,
    Query,
    Store,
    Stored,
    Table,
    Write,
    chunks,
)
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.base.values.calendar import ALL_TIME, Span
from meterline.base.values.ids import made_at
from meterline.metering.meters.builds import BUILDS, Build, queueing_build
from meterline.metering.meters.registry import Registry, next_watched
from meterline.metering.rollup.draft import Draft
from meterline.metering.rollup.lease import Lease
from meterline.metering.rollup.repairs import note_intact
from meterline.metering.rollup.transaction import TooMuch, Transaction
from meterline.metering.series import BUILT, SHARDS, Grain, Row, Series, index_partition

STEP_ROWS = 2000
STEP_TEXT = 4_000_000
STEP_TIME = SECOND


AfterBuild = Callable[[Store, Series], None]


def shift(store: Store, stored: Stored[Build], after_build: AfterBuild) -> None:
    job, timed = stored.value, store.within(SHIFT)
    visit = partial(_visit, store, timed, after_build)
    try:
        if job.customer is not None:
            visit(Series(job.workspace, job.event_type, job.customer))
        else:
            note_intact(timed, job.workspace, job.event_type)
            _wait_for_index(timed, job)
            for further in _walk(timed, stored.value, visit):
                job = further
    except Unavailable:
        if timed.has_time:
            raise
        # If this fails, another worker has taken the job further and has queued it itself.
        with suppress(ConditionFailed):
            store.write(BUILDS.queueing(job, stored))
        return
    BUILDS.change(store, job.id, partial(_finishing, store))


def _visit(store: Store, timed: Store, after_build: AfterBuild, series: Series) -> None:
    """A build saves its place at each step. A review cannot, so it may outlast the shift."""
    build(timed, series)
    try:
        after_build(store, series)
    except Unavailable:
        raise
    except Exception as error:  # the meters are needed whatever becomes of the thresholds
        log_failure("Thresholds could not be reviewed; run meterline audit --repair", error)
        emit_metrics(RecordsFailed=1)


def _wait_for_index(store: Store, job: Build) -> None:
    """The walk may miss a series that has only just begun. Reads make up for that, but thresholds do not."""
    wait = made_at(job.id) + store.index_lag - store.clock.now()
    if wait > 0 and Registry(store, job.workspace, job.event_type).value.watched:
        store.clock.sleep(min(wait, store.index_lag))


def _walk(store: Store, job: Build, visit: Callable[[Series], None]) -> Iterator[Build]:
    """Yields the job with its place after each few series. Each series has a month in the index."""
    built: set[Series] = set()
    for shard in range(job.shard, SHARDS):
        partition = index_partition(job.workspace, job.event_type, shard)
        query, after = Query(Table.USAGE, partition, Grain.MONTH.between(ALL_TIME), index=True), job.after
        while True:
            page = store.query(query, 100, after)
            for some in chunks(page.items, store.threads):
                found = list({Series.of(item) for item in some} - built)
                store.each(visit, found)
                built.update(found)
                yield job.model_copy(update={"after": {name: some[-1][name] for name in ("pk", "sk", "ix")}})
            if (after := page.resume) is None:
                break
        yield (job := job.model_copy(update={"shard": shard + 1, "after": None}))


def _finishing(store: Store, stored: Stored[Build]) -> list[Write]:
    job = stored.value
    writes: list[Write] = [stored.delete()]
    if job.onward and (following := next_watched(store, job.workspace, job.event_type)):
        writes.append(queueing_build(store.clock.now(), job.workspace, following, job.customer, onward=True))
    registry = Registry(store, job.workspace, job.event_type)
    building = {meter: by for meter, by in registry.value.building.items() if by != job.id}
    if building != registry.value.building:
        writes.append(registry.save(registry.value.model_copy(update={"building": building})))
    return writes


def build(store: Store, series: Series) -> None:
    """Bring every meter's cursor to the end of the series."""
    registry, limit = Registry(store, series.workspace, series.event_type), STEP_ROWS
    with Lease(store, series, busy=False) as lease:
        while True:
            try:
                if lease.commit(partial(_step, store, registry, series, limit)):
                    return
                limit = min(2 * limit, STEP_ROWS)
            except TooMuch:
                limit = max(limit // 8, 1)


def empty_tail(store: Store, registry: Registry, series: Series) -> tuple[list[Write], bool]:
    """Always fits one transaction. The result is that of a step that is not the last."""
    transaction = Transaction(store, registry, [series])
    if (draft := transaction.drafts[series.customer]).tail.rows:
        draft.open()
    return transaction.writes(at_any_cost=True), False


def _step(store: Store, registry: Registry, series: Series, limit: int) -> tuple[list[Write], bool]:
    """Fold some rows. The result says whether they were the last."""
    transaction = Transaction(store, registry, [series])
    draft = transaction.drafts[series.customer]
    head, meters = draft.head, draft.meters
    if head.version is None or head.cursors == dict.fromkeys(meters, BUILT):
        return [], True
    had_rows = bool(draft.tail.rows)
    draft.open()
    draft.needs_backfill = False
    behind = {id: cursor for id, cursor in head.cursors.items() if cursor != BUILT}
    # Rows that join the tail would win every race against a long step, so a short one shuts it first.
    if had_rows or not behind:
        return transaction.writes(at_any_cost=True), not behind
    rows, last = _next_rows(draft, min(behind.values()), limit)
    draft.load_buckets(row.timestamp for row in rows)
    enough = store.clock.now() + STEP_TIME
    for row in rows:
        # Also for a tombstone: a bucket is cleared of old states before a cursor enters it.
        tallies = draft.tallies(row.timestamp)
        for id, cursor in behind.items():
            if row.content and row.place > cursor:
                draft.add(tallies, meters[id], meters[id].measure(row.content))
        if row is not rows[-1] and store.clock.now() > enough:
            last = False
            break
    head.cursors.update({id: BUILT if last else max(cursor, row.place) for id, cursor in behind.items()})
    return transaction.writes(at_any_cost=limit == 1), last


def _next_rows(draft: Draft, cursor: str, limit: int) -> tuple[list[Row], bool]:
    """Those past the cursor, as many as one transaction surely has room for the buckets of."""
    rows: list[Row] = []
    buckets: set[Span] = set()
    size = 0
    for row in draft.paged_rows(cursor + "\0", BUILT, expect=125):
        if not rows or rows[-1].timestamp // MINUTE != row.timestamp // MINUTE:
            buckets.update(grain.span_at(row.timestamp) for grain in Grain)
        if len(rows) == limit or len(buckets) > MAX_TRANSACTION_ITEMS - 4 or size > STEP_TEXT:
            return rows, False
        rows.append(row)
        size += len(row.content.text) if row.content else 0
    return rows, True
