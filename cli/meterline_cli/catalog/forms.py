"""A thing's form: the fields that a file holds of it, without defaults. Equal things have equal forms."""

from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from meterline.base.values import exact_json
from meterline.billing.prices.periods import Interval
from meterline.billing.prices.tiers import Bounds, Tier
from meterline.billing.products.schema import ConfigurationFields, MeteringFilter, ProductFields
from meterline.billing.subscriptions.overall import OVERALL
from meterline.billing.subscriptions.schema import ItemFields
from meterline.metering.aggregators import Threshold
from meterline.metering.meters.filters import Where

Form = dict[str, Any]

_NOT_KEPT = "is not kept in a catalogue file; remove it"
_REFUSED: Mapping[type, Mapping[str, str]] = {
    Threshold: {"id": _NOT_KEPT},
    MeteringFilter: {"id": _NOT_KEPT},
    ProductFields: {"aggregator": "list it under aggregators, and give its code as aggregator_id"},
    ConfigurationFields: {
        **dict.fromkeys(("id", "product_id", "currency_decimals", "aggregator_filter_id"), _NOT_KEPT),
        "status": f"{_NOT_KEPT}. To archive a price, leave it out",
    },
    ItemFields: dict.fromkeys(("rates", "refresh_prices", "expire_credits_at_end_of_period"), _NOT_KEPT),
}
"""Fields of the API that belong to one workspace or to one request."""
_IMPLIED: Mapping[type, str] = {Tier: "from", ConfigurationFields: "type", ItemFields: "price"}
"""Fields that a file may give, and that other fields say again."""
_ALWAYS = {(Interval, "period"), (Where, "fields")}
"""Defaults without which an interval would be `{}`, and a group in a filter would be no group."""

_FIRST = ("code", "id", "name", "description")
_LAST = (*Bounds.model_fields, *OVERALL)


def form_of(model: BaseModel) -> Form:
    kind, form = type(model), {}
    for name, field in kind.model_fields.items():
        shown, value = field.alias or name, getattr(model, name)
        if shown in _REFUSED.get(kind, ()) or shown == _IMPLIED.get(kind):
            continue
        is_default = value == field.default or (name, value) == ("payment_schedule", "end")
        if not is_default or (kind, name) in _ALWAYS:
            form[shown] = _value(value)
    if form.get("price_configurations") == []:
        del form["price_configurations"]  # all are archived
    order = sorted(form, key=lambda name: (name not in _FIRST, name in _LAST))
    return {name: form[name] for name in order}


def _value(value: object) -> object:
    if isinstance(value, tuple):
        return [_value(each) for each in value if not _is_archived_price(each)]
    return form_of(value) if isinstance(value, BaseModel) else value


def _is_archived_price(value: object) -> bool:
    return isinstance(value, ConfigurationFields) and value.status == "archived"


def same(one: object, other: object) -> bool:
    """By their JSON, as Python holds true and 1 to be equal and a filter does not."""
    return exact_json.canonical(one) == exact_json.canonical(other)


def strays(given: object, read: object, path: str = "") -> Iterator[tuple[str, str]]:
    """The fields that the API takes and a form would drop, each with what to do about it."""
    if isinstance(given, list) and isinstance(read, tuple):
        for at, (member, model) in enumerate(zip(given, read, strict=True)):
            yield from strays(member, model, f"{path}{at}.")
    if isinstance(given, dict) and isinstance(read, BaseModel):
        kind = type(read)
        for name, value in given.items():
            if name in _REFUSED.get(kind, ()):
                yield path + name, _REFUSED[kind][name]
            elif name in kind.model_fields:
                yield from strays(value, getattr(read, name), f"{path}{name}.")
            elif name != _IMPLIED.get(kind):
                yield path + name, _NOT_KEPT
