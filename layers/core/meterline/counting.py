"""The rollup, with everything that has to happen in the transaction that counts an event."""

from meterline.pricing.event_prices import EventPricer
from meterline.storage import Store
from meterline.usage.rollup import Rollup, open_registry


def rollup_for(store: Store, workspace: str, event_type: str) -> Rollup:
    registry = open_registry(store, workspace, event_type)
    return Rollup(store, registry, [EventPricer(store, workspace, event_type)])
