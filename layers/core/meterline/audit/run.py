"""The audit's two passes. Each holds one page of a table at a time."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from meterline.audit import UNREADABLE, Audit, Finding
from meterline.audit.credits import check_credits
from meterline.audit.deletions import DeletionCheck
from meterline.audit.losses import check_losses, gather_losses
from meterline.audit.reading import readable_page, readable_tail
from meterline.audit.rows import Place, check_places, readable_event
from meterline.audit.statements import check_statements
from meterline.audit.tallies import TallyCheck
from meterline.audit.wakeups import resume_work
from meterline.base.errors import quoted
from meterline.base.storage import ConditionFailed, Delete, Item, Key, Table, as_read
from meterline.billing.rating import calculations
from meterline.metering.deletions import lapsing
from meterline.metering.events import Event, Identity
from meterline.metering.events.holds import HELD
from meterline.metering.rollup import backfill, history
from meterline.metering.rollup.markers import is_marker
from meterline.metering.rollup.repairs import is_repair_note, is_sealed, note_damage, seal
from meterline.metering.rollup.set_aside import FAILED, event_key
from meterline.metering.series import Row, Series
from meterline.metering.series.kept_folds import is_kept_fold

Progress = Callable[[Table, int], None]


def run(audit: Audit, progress: Progress) -> None:
    gather_losses(audit)
    began = audit.store.clock.now()
    # Rows first: a replaced event is then found at its old place, and can be moved in one step.
    _check_usage(audit, progress, began)
    deletions = DeletionCheck(audit)
    unmended = _check_events(audit, progress, began, deletions)
    _check_set_aside(audit, began, {each.key for each in unmended})
    if is_sealed(audit.store) is False and not unmended:
        audit.found("the Usage table is new or has been emptied, so no period is closed")
        if audit.repair:
            seal(audit.store)
    check_losses(audit, began, all_mended=not unmended)
    with audit.going_on("deletions cannot be resumed"):
        deletions.conclude()
    if audit.repair:
        resume_work(audit)
    check_statements(audit, began)
    check_credits(audit)


def _check_usage(audit: Audit, progress: Progress, began: int) -> None:
    current = None
    for page in audit.store.pages(Table.USAGE, 200):
        places = []
        for item in (each for each in page if not (is_repair_note(each) or is_kept_fold(each))):
            try:
                series = Series.of(item)
            except UNREADABLE:
                audit.cannot_mend(f"the Usage item ({_name(item)}) is of no series; remove it")
                continue
            if series != current:
                current = series
                _check_tallies(audit, series)
            places += [Place(series, row.timestamp, row.record_id) for row in _rows_in(series, item)]
        check_places(audit, places, began)
        progress(Table.USAGE, len(page))


def _rows_in(series: Series, item: Item) -> list[Row]:
    if item["sk"] == series.tail_key.sk:
        return tail.rows if (tail := readable_tail(series, item)) else []
    return page.rows if item["sk"].startswith("r#") and (page := readable_page(series, item)) else []


def _check_tallies(audit: Audit, series: Series) -> None:
    """Before its rows: mending a row moves the tallies by a difference, which needs them to be right."""

    def report(finding: Finding) -> None:
        if finding.mended:
            note_damage(audit.store, series.workspace, series.event_type)
        audit.report(finding)

    with audit.going_on("the totals cannot be checked", series):
        TallyCheck(replace(audit, report=report), series).run()
        if audit.repair:
            backfill.build(audit.store, series)


def _check_events(audit: Audit, progress: Progress, began: int, deletions: DeletionCheck) -> set[Identity]:
    unmended: set[Identity] = set()
    for page in audit.store.pages(Table.EVENTS):
        places, items = [], [each for each in page if not is_marker(each)]
        for item in items:
            if not (event := readable_event(item)):
                audit.cannot_mend(f"the Events item ({_name(item)}) cannot be read; correct or remove it")
                continue
            if content := event.content:
                series = Series(event.identity.workspace, event.identity.event_type, content.customer)
                places.append(Place(series, content.timestamp, event.identity.record_id))
            deletions.look_at(event)
            if HELD in item:
                _check_hold(audit, event, item[HELD])
            if event.deleted and event.written + audit.settle < began:
                _check_erased(audit, event)
        unmended |= check_places(audit, places, began)
        progress(Table.EVENTS, len(items))
    return unmended


def _check_hold(audit: Audit, event: Event, until: int) -> None:
    store, identity = audit.store, event.identity
    reminder = lapsing.reminding(identity, until)
    # The reminder first, as it goes when the hold does.
    if not store.get(reminder.key) and (store.get(identity.key) or {}).get(HELD) == until:
        if audit.repair:
            store.write(reminder)
        audit.found(
            f"the hold {quoted(identity.record_id)} of the workspace {identity.workspace} never lapses"
        )


def _check_erased(audit: Audit, event: Event) -> None:
    name = f"{quoted(event.identity.record_id)} of the workspace {event.identity.workspace}"
    store = audit.store
    with audit.going_on(f"the copies of the event {name} cannot be checked"):
        if event.ever_priced and any(calculations.unerased(store, event)):
            if audit.repair:
                calculations.erase_records(store, event)
            audit.found(f"a calculation still holds the deleted record {name}")
        if history.unerased(store, event):
            if audit.repair:
                history.erase(store, event)
            audit.found(f"the past still holds the deleted record {name}")


def _check_set_aside(audit: Audit, began: int, unmended: set[Key]) -> None:
    """The passes have covered every record that was set aside before they began."""
    for note in audit.store.items(FAILED):
        if note["at"] < began and event_key(note) not in unmended:
            audit.found(f"the rollup set aside a stream record ({note['error']}): {note['event']}")
            if audit.repair:
                with suppress(ConditionFailed):
                    audit.store.write(
                        Delete(Key(Table.CONTROL, note["pk"], note["sk"]), as_read("at", note["at"]))
                    )


def _name(item: Item) -> str:
    return f"pk {quoted(item['pk'])}, sk {quoted(item['sk'])}"
