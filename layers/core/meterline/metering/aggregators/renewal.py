"""Replacing the meters that release 0.2.0 has left and that have been corrected since.

Until an aggregator's turn has come, reads fold its events. So they are slow or get a 503, but are not wrong.
"""

from contextlib import suppress
from functools import partial

from meterline.base.auth import workspaces
from meterline.base.clock import MINUTE
from meterline.base.errors import Unavailable
from meterline.base.storage import ConditionFailed, Item, Planned, Put, Store, as_read, commit
from meterline.base.storage.formats import SWITCH
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.aggregators.uses import MeterChanges
from meterline.metering.meters.registry import Registry, TooManyMeters

_RUN_TIME = MINUTE


def renew_once(store: Store, switch: Item | None) -> None:
    """Each run of the schedule goes on from the last. Its place is in an item that every run reads anyway."""
    if not switch or "renewed" in switch:
        return
    store = store.within(_RUN_TIME)
    with suppress(Unavailable, ConditionFailed):
        names = sorted(each.name for each in workspaces.every(store))
        for name in (each for each in names if each > switch.get("renewed_until", "")):
            renew(store, name)
            place = {"renewed": 1} if name == names[-1] else {"renewed_until": name}
            store.write(Put(SWITCH, {"from": switch["from"], **place}, as_read("from", switch["from"])))


def renew(store: Store, workspace: str) -> None:
    for item in store.items(AGGREGATORS.query(workspace)):
        # One that is damaged, or whose new meter has no room beside the old, must not hold up closing.
        with suppress(ValueError, KeyError, TooManyMeters):
            commit(store, partial(_renewing, store, workspace, item["sk"]))


def _renewing(store: Store, workspace: str, aggregator_id: str) -> Planned[None]:
    if not (stored := AGGREGATORS.find(store, workspace, aggregator_id)):
        return Planned([], None)
    aggregator, changes = stored.value, MeterChanges(store, workspace)
    meters = [aggregator.meter, *map(aggregator.meter_of, changes.uses(aggregator_id).slices)]
    kept = Registry(store, workspace, aggregator.entity).value.users.get(aggregator_id, ())
    if all(each.kept.id in kept for each in meters if each.corrected):
        return Planned([], None)
    changes.measure(aggregator)
    return Planned([stored.unchanged(), *changes.writes()], None)
