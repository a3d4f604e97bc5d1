"""The rollup, with everything that has to happen in the transaction that counts an event."""

from collections.abc import Callable
from functools import partial

from meterline.base.errors import Unavailable
from meterline.base.jobs import SHIFT
from meterline.base.storage import Store
from meterline.billing.ingest import reviews
from meterline.billing.rating.event_prices import EventPricer
from meterline.metering.meters.builds import BUILDS, new_build
from meterline.metering.rollup.backlog import backlogs_of
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.commits import Rollup
from meterline.metering.rollup.event_types import open_registry
from meterline.metering.rollup.observers import Observer
from meterline.metering.rollup.repairs import is_sealed
from meterline.metering.series import Series
from meterline.metering.thresholds.watcher import ThresholdWatcher


def rollup_for(store: Store, workspace: str, event_type: str, budget: Budget | None = None) -> Rollup:
    registry = open_registry(store, workspace, event_type)
    observers: list[Observer] = [EventPricer(store, workspace, event_type), ThresholdWatcher(store, registry)]
    return Rollup(store, registry, observers, partial(reviews.after_counting, budget=budget), budget)


def rollups_of_a_batch() -> Callable[[Store, str, str], Rollup]:
    """Those of one workspace share a budget."""
    budgets: dict[str, Budget] = {}

    def within_budget(store: Store, workspace: str, event_type: str) -> Rollup:
        return rollup_for(store, workspace, event_type, budgets.setdefault(workspace, Budget(store.clock)))

    return within_budget


def review_thresholds(store: Store, series: Series) -> None:
    """For when a threshold may hold without an event having crossed it, as after a backfill.

    The customer's backlog comes first. If that takes longer than a shift, another job goes on with both.
    """
    registry = open_registry(store, series.workspace, series.event_type)
    watcher, name = ThresholdWatcher(store, registry), series.customer
    rollup = Rollup(store, registry, [EventPricer(store, series.workspace, series.event_type), watcher])
    looks = (rollup.review(name, partial(watcher.review, each)) for each in watcher.aggregators)
    another = new_build(store.clock.now(), series.workspace, series.event_type, name)
    if backlogs_of(store, [series]) and is_sealed(store) is False:
        store.write(BUILDS.saving(another))  # for the audit, once it has rebuilt the totals
        return
    try:
        has_caught_up = rollup.catch_up(name, store.clock.now() + SHIFT)
    except Unavailable:
        raise
    except Exception:
        store.write(BUILDS.saving(another))  # so that the audit finds the backlog
        raise
    if not (has_caught_up and all(looks)):
        store.write(BUILDS.queueing(another))
