"""Which storage format may be written now. Until the switch, functions of an older release may be running."""

from meterline.base.errors import Unavailable
from meterline.base.storage.items import FORMAT, Key, Table, partition
from meterline.base.storage.store import Store

SWITCH = Key(Table.CONTROL, partition("storage format"), str(FORMAT))


def format_now(store: Store) -> int:
    switch = store.get(SWITCH)
    return FORMAT if switch and switch["from"] <= store.clock.now() else 1


def wait_for_latest_format(store: Store, feature: str) -> None:
    """Functions of the first release cannot read what the feature stores, and would set events aside."""
    if format_now(store) < FORMAT:
        raise Unavailable(f"{feature} are ready 40 minutes after an upgrade at most")
