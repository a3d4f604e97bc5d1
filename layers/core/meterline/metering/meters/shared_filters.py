"""Storing each filter once.

A price group's meter names the filters of all the groups before it. Written out, 50 groups would take
1,275 copies.
"""

from collections import Counter
from typing import Any

from pydantic import BaseModel, SerializerFunctionWrapHandler, model_serializer, model_validator

from meterline.base.values.fields import Model
from meterline.metering.meters.filters import Where

_WORTH_SHARING = 32 * 1024
_HOLD_FILTERS = ("where", "also", "unless")


class SharesFilters(Model):
    """A document with much filter text lists its filters under `filters`, and points at them by number."""

    @model_serializer(mode="wrap")
    def _numbered(self, dump: SerializerFunctionWrapHandler) -> Any:
        numbers: dict[Where, int] = {}
        used: Counter[int] = Counter()

        def numbered(value: object) -> Any:
            if isinstance(value, Where):
                number = numbers.setdefault(value, len(numbers))
                used[number] += 1
                return number
            if isinstance(value, BaseModel):
                return {name: numbered(getattr(value, name)) for name in type(value).model_fields}
            if isinstance(value, dict):
                return {name: numbered(each) for name, each in value.items()}
            return [numbered(each) for each in value] if isinstance(value, tuple) else value

        document = numbered(self)
        if sum(len(each.text) * used[number] for each, number in numbers.items()) < _WORTH_SHARING:
            return dump(self)
        return {**document, "filters": [each.model_dump() for each in numbers]}

    @model_validator(mode="before")
    @classmethod
    def _looked_up(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and "filters" in data):
            return data
        filters = [Where.model_validate(each) for each in data["filters"]]

        def looked_up(value: Any, name: str = "") -> Any:
            if isinstance(value, dict):
                return {name: looked_up(each, name) for name, each in value.items()}
            if isinstance(value, list):
                return [looked_up(each, name) for each in value]
            return filters[value] if name in _HOLD_FILTERS and isinstance(value, int) else value

        return looked_up({name: each for name, each in data.items() if name != "filters"})
