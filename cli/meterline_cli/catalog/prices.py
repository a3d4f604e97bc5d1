"""Which price configuration of a product each one in the file is. Pure.

A file has no ids, while statements and plans' versions go by them. So a configuration keeps its id for as
long as it prices the same events in the same currency and interval, and none is ever dropped.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from meterline.billing.products.schema import ConfigurationFields
from meterline_cli.catalog.forms import Form, form_of, same

_FIELD = "price_configurations"


def keeping_prices(changes: Form, shown: Mapping[str, Any]) -> Form:
    """The body of a product's `PUT`, in which the list of configurations replaces the present one."""
    if _FIELD not in changes:
        return changes
    return changes | {_FIELD: _merged(changes[_FIELD], shown[_FIELD])}


def _merged(wanted: Sequence[Form], present: Sequence[Form]) -> list[Form]:
    merged: list[Form] = list(wanted)
    open_places = {at: ConfigurationFields.model_validate(each) for at, each in enumerate(wanted)}
    spare = {each["id"]: ConfigurationFields.model_validate(each) for each in present}
    shown = {each["id"]: each for each in present}

    def pair(status: str, fit: Callable[[ConfigurationFields, ConfigurationFields], bool]) -> None:
        for at, new in list(open_places.items()):
            fitting = (name for name, old in spare.items() if old.status == status and fit(old, new))
            if name := next(fitting, None):
                # One that stays is sent as it stands: even another spelling raises its plans' versions.
                stays = _are_equal(spare.pop(name), open_places.pop(at))
                merged[at] = (shown[name] if stays else wanted[at]) | {"id": name, "status": "active"}

    for status in ("active", "archived"):
        pair(status, _are_equal)
        pair(status, _price_the_same_events)
    return [*merged, *(shown[name] | {"status": "archived"} for name in spare)]


def _are_equal(old: ConfigurationFields, new: ConfigurationFields) -> bool:
    return _price_the_same_events(old, new) and same(form_of(old), form_of(new))


def _price_the_same_events(old: ConfigurationFields, new: ConfigurationFields) -> bool:
    return _scope(old) == _scope(new)


def _scope(each: ConfigurationFields) -> object:
    where = each.metering_filter.configuration if each.metering_filter else None
    return each.currency, each.billing_interval.length, where
