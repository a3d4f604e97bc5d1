"""Bodies of updates, in which only the fields that are given change."""

from collections.abc import Collection
from decimal import Context, Decimal
from typing import Any, Generic, TypeVar, get_args

from pydantic import BaseModel, GetCoreSchemaHandler, ValidationError, ValidationInfo
from pydantic_core import core_schema

from meterline.base.errors import Refused
from meterline.base.values.codes import IdOf
from meterline.base.values.fields import as_invalid

M = TypeVar("M", bound=BaseModel)

_DOUBLE = Context(prec=15, traps=[])


def echoes(sent: object, shown: object, may_lack: Collection[str] = ()) -> bool:
    """Whether a client has sent back what it was shown. It may drop nulls and round long numbers."""
    sent, shown = _loosely(sent), _loosely(shown)
    return sent == shown or (bool(may_lack) and sent == _loosely(shown, may_lack))


def _loosely(value: object, without: Collection[str] = ()) -> object:
    if isinstance(value, BaseModel):
        value = value.model_dump(by_alias=True)
    if isinstance(value, dict):
        kept = (name for name, each in value.items() if each is not None and name not in without)
        return {name: _loosely(value[name], without) for name in kept}
    if isinstance(value, list | tuple):
        return [_loosely(each, without) for each in value]
    return _DOUBLE.plus(value) if type(value) is int or isinstance(value, Decimal) else value


class Changes(Generic[M]):
    """Some of a model's fields. They are checked together with the ones that stay."""

    def __init__(self, model: type[M], given: dict[str, Any], id_of: IdOf | None = None) -> None:
        self.model = model
        self.given = given
        self._id_of = id_of

    def giving(self, given: dict[str, Any]) -> "Changes[M]":
        return Changes(self.model, given, self._id_of)

    def without_null(self, *names: str) -> "Changes[M]":
        """For fields in which null is to change nothing."""
        given = {name: value for name, value in self.given.items() if value is not None or name not in names}
        return self.giving(given)

    def onto(self, current: BaseModel) -> M:
        kept = current.model_dump(by_alias=True, include=set(self.model.model_fields))
        try:
            return self.model.model_validate({**kept, **self.given}, context=self._id_of)
        except ValidationError as error:
            raise as_invalid(error) from None

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, _: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        (model,) = get_args(source)

        def read(value: object, info: ValidationInfo) -> "Changes[M]":
            if not isinstance(value, dict):
                raise Refused("must be a JSON object")
            return cls(model, value, info.context)

        return core_schema.with_info_plain_validator_function(
            read, json_schema_input_schema=core_schema.dict_schema()
        )
