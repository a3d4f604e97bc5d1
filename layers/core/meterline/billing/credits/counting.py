"""Storing an event and counting it in one transaction, so that the next read of a balance has it."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

from meterline.base.errors import Unavailable
from meterline.base.storage import ConditionFailed, Put, Store, Write
from meterline.base.telemetry import log_failure
from meterline.base.values.instants import LATEST
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.draws import Unsaved
from meterline.billing.credits.stored import LastSpend
from meterline.metering.customers.accounts import accounts_of
from meterline.metering.events import Incoming, event_from
from meterline.metering.events.holds import HELD, as_it_is
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup import history
from meterline.metering.rollup.backfill import empty_tail
from meterline.metering.rollup.backlog import BacklogFull, Deferral
from meterline.metering.rollup.changes import Change
from meterline.metering.rollup.event_types import open_registry
from meterline.metering.rollup.ledger import Ledger
from meterline.metering.rollup.pending import pending_changes
from meterline.metering.rollup.transaction import TooMuch
from meterline.metering.series.checked_reads import Torn
from meterline.metering.series.history import Replacement
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.tail import Tail
from meterline.metering.thresholds.watcher import ThresholdWatcher

_GUARD_WRITES = 9
"""The guard, the wallet, two sets of messages, four reminders, and the customer's entry in a list."""


@dataclass(frozen=True)
class CountedSpend:
    writes: list[Write]
    last_spend: LastSpend
    earlier: Unsaved
    """A version before it that was still in the stream, and is counted with it."""
    unsaved: Unsaved
    """That, and the event itself."""
    drafts: Sequence[Snapshot]
    """The series that it changes, as they will be."""
    replaced: Sequence[Replacement]
    """What it adds to the past of seats."""


def counting(
    credits: Credits, event: Incoming, held_until: int | None = None, judged_from: int = LATEST
) -> CountedSpend:
    """For an event that is new, or that replaces the stored one.

    The caller answers for all that follows from changes to pages at `judged_from` and later. If there are no
    others, the event is marked so that the rollup does not look at the customer again.
    """
    store, identity = credits.store, event.identity
    item = store.get(identity.key)
    old = event_from(item) if item else None
    kept = {name: item[name] for name in ("deleted", "ever_priced") if item and name in item}
    revision = old.revision + 1 if old else 1
    marks = {"revision": revision, "written": store.clock.now(), **({HELD: held_until} if held_until else {})}
    if old and old.content and old.content.customer not in credits.account.names:
        judged_from = LATEST
    stored = Put(identity.key, kept | event.attributes | marks, as_it_is(item))
    earlier = pending_changes(store, old, event.content.customer) if old else []
    if earlier is None and old and not old.content:
        earlier = []  # the stream takes away what was deleted, wherever it stood
    if earlier is None or any(each.event.pricing or each.event.between for each in earlier):
        raise Torn  # only the stream knows where the earlier versions stand, or what they cost
    changes = [*earlier, Change(old.content if old else None, event_from(stored.item))]
    try:
        return _counted(credits, changes, stored, judged_from, with_thresholds=True)
    except Unavailable:
        raise
    except BacklogFull:  # a review will judge the thresholds
        pass
    except TooMuch:
        _empty_tails(credits.store, changes)
    except Exception as error:
        log_failure("An event was counted without its thresholds", error)
    return _counted(credits, changes, stored, judged_from, with_thresholds=False)


def _empty_tails(store: Store, changes: Sequence[Change]) -> None:
    for series in {series for each in changes for series, _ in each.rows}:
        registry = Registry(store, series.workspace, series.event_type)
        if writes := empty_tail(store, registry, series)[0]:
            with suppress(ConditionFailed):
                store.transact(writes)
            raise Torn


def _counted(
    credits: Credits, changes: Sequence[Change], stored: Put, judged_from: int, with_thresholds: bool
) -> CountedSpend:
    store, identity = credits.store, changes[-1].event.identity
    registry = open_registry(store, identity.workspace, identity.event_type)
    watcher = ThresholdWatcher(store, registry)
    names = {series.customer for each in changes for series, _ in each.rows}
    watched = with_thresholds and registry.value.watched
    ledger = Ledger(
        store, registry, changes, accounts_of(store, identity.workspace, names) if watched else {}
    )
    drafts = [each for name, each in ledger.transaction.drafts.items() if name in credits.account.names]
    unsaved: list[Unsaved] = [[]]
    is_observed = watched or (with_thresholds and registry.value.puts_off_prices)
    deferral = Deferral(store, ledger) if is_observed else None
    for change in changes:
        if deferral and deferral.is_behind:
            deferral.apply(change)
        else:
            with watcher.around(ledger, change) if watched else nullcontext():
                ledger.apply(change)
        unsaved.append([(identity.event_type, *one) for each in drafts for one in each.unsaved_changes()])
    if deferral:
        ledger.add(deferral.writes() if deferral.is_behind else deferral.unless_behind())
    if not with_thresholds:
        watcher.instead(ledger, changes[-1])
    past = history.writes_of(changes) if registry.value.keeps_past else []
    paged = (row.timestamp for each in drafts for row in each.new_rows.values())
    if judged_from < LATEST and all(each >= judged_from for each in paged):
        stored = replace(stored, attributes=stored.attributes | {"judged": changes[-1].event.revision})
    ledger.add([stored, *past])
    writes = ledger.writes(at_any_cost=True, reserved=_GUARD_WRITES)
    series, _ = changes[-1].rows[-1]
    written = (each.item for each in writes if isinstance(each, Put) and each.key == series.tail_key)
    if not (item := next(written, None)):  # another request has counted it since it was read
        raise Torn
    tail = Tail.of(series, item)
    replaced = [one for each in changes for one in history.replacements_in(each)]
    holding_on = [each for each in replaced if past and each.at > store.clock.now()]
    last = LastSpend(
        event_type=series.event_type,
        name=series.customer,
        commit=tail.commit,
        rows=len(tail.rows),
        at=credits.now,
        past=tuple(history.traces_of(identity, holding_on[-1])) if holding_on else (),
    )
    return CountedSpend(writes, last, unsaved[-2], unsaved[-1], drafts, replaced)
