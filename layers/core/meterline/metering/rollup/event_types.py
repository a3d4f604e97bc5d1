"""What the rollup notes of an event type, in its registry."""

from collections.abc import Callable

from meterline.base.storage import FORMAT, Store, retrying
from meterline.base.storage.formats import format_now
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.meters.registry import Registry


def open_registry(store: Store, workspace: str, event_type: str) -> Registry:
    """Also notes an event type that is seen for the first time, so that it can be listed."""
    return _noting(store, workspace, event_type, _how_to_store)


def putting_off_prices(store: Store, registry: Registry) -> Registry:
    """Before the first price of an event type is put off."""
    if registry.value.puts_off_prices:
        return registry
    return _noting(store, registry.workspace, registry.event_type, lambda *_: {"puts_off_prices": True})


def _noting(
    store: Store, workspace: str, event_type: str, notes: Callable[[Store, Registry], dict[str, object]]
) -> Registry:
    def attempt(number: int) -> Registry:
        reading = store.afresh() if number else store
        registry = Registry(reading, workspace, event_type)
        wanted = notes(reading, registry)
        if all(getattr(registry.value, name) == value for name, value in wanted.items()):
            return registry
        store.write(registry.save(registry.value.model_copy(update=wanted)))
        return Registry(store.afresh(), workspace, event_type)

    return retrying(store, attempt, "The event type's settings keep changing")


def _how_to_store(store: Store, registry: Registry) -> dict[str, object]:
    known = registry.value
    return {
        "keeps_past": _has_licensed(store, registry) if known.keeps_past is None else known.keeps_past,
        "format": format_now(store) if known.format < FORMAT else known.format,
    }


def _has_licensed(store: Store, registry: Registry) -> bool:
    try:
        aggregators = AGGREGATORS.find_many(store, registry.workspace, registry.value.users)
    except ValueError:  # one cannot be read, which must stop no event
        return True
    return any(each.value.type == "licensed" for each in aggregators.values())
