"""Narrowing a list by its rows' fields, as `field=value` or `field__operator=value`.

A filter that a list cannot apply is refused. Were it ignored, a look-up would answer with someone else's row.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Any, ClassVar, Self

from pydantic import ValidationInfo, model_validator
from pydantic.json_schema import SkipJsonSchema

from meterline.base.errors import Invalid, Refused
from meterline.base.values import instants
from meterline.base.values.fields import MAX_IDENTIFIER_BYTES, Model
from meterline.base.values.numbers import numeric

_ORDERINGS: Mapping[str, Callable[[Any, Any], bool]] = {
    "lt": operator.lt,
    "lte": operator.le,
    "gt": operator.gt,
    "gte": operator.ge,
}
MAX_LISTED = 100
_EVERY_STATUS = {"all", "any"}

_MEANT_AS_FILTERS = frozenset(
    """activation_strategy after aggregator_id before billing_email country created_at currency
    custom_properties customer_id description entity event_type event_types external_id id
    integration_entity_id invoice_drafts invoice_id invoicing_entity_id name order original_quote_id
    payment_method_type plan_id price_book_id product_id purchase_order record_id search segment_id sort
    event_id source status subscription_id subscription_status tax_id timestamp type updated_at""".split()  # noqa: SIM905
)
"""Hyperline's, and the fields of our rows. Other unknown parameters are ignored."""


class Kind(Enum):
    NAME = "a user's text"
    WORD = "one of Meterline's ids or words, which is never `null`"
    TIME = "an instant"
    NUMBER = "a number"

    @property
    def operators(self) -> tuple[str, ...]:
        return ("equals", "in", *(("contains",) if self in (Kind.NAME, Kind.WORD) else ()), *_ORDERINGS)

    def read(self, value: object) -> Any:
        if self is Kind.NUMBER and (value := numeric(value)) is None:
            raise Refused("must be a number")
        return instants.parse(value) if self is Kind.TIME else value


STAMPED = {"id": Kind.WORD, "created_at": Kind.TIME, "updated_at": Kind.TIME}


@dataclass(frozen=True)
class Condition:
    field: str
    kind: Kind
    operator: str
    values: tuple[Any, ...]

    def lists(self, field: str) -> bool:
        return self.field == field and self.operator in ("equals", "in")

    def holds(self, shown: object) -> bool:
        if shown is None:
            return False
        found = self.kind.read(shown)
        if self.operator == "contains":
            return bool(self.values[0].casefold() in found.casefold())
        if self.operator in _ORDERINGS:
            return _ORDERINGS[self.operator](found, self.values[0])
        return found in self.values or (self.field == "status" and not _EVERY_STATUS.isdisjoint(self.values))


class Filters(Model):
    filterable: ClassVar[Mapping[str, Kind]] = {}
    searched: ClassVar[tuple[str, ...]] = ()
    """The fields in which `search` looks."""
    coded: ClassVar[Mapping[str, str]] = {}
    """The fields that a code may be given for, each with the prefix of its ids."""
    other_names: ClassVar[Mapping[str, str]] = {}
    """For the model's own parameters. `__equals` is one for each of them."""

    conditions: SkipJsonSchema[tuple[Condition, ...]] = ()
    search_for: SkipJsonSchema[str] = ""
    unknown: SkipJsonSchema[tuple[str, ...]] = ()
    """Parameters that are ignored, unless they turn out to be fields of the rows."""

    @model_validator(mode="before")
    @classmethod
    def _read_filters(cls, data: Any) -> Any:
        own = cls.model_fields.keys() - Filters.model_fields.keys()
        given: dict[str, Any] = {}
        conditions = []
        for name, value in data.items():
            field, test = _parts(name)
            is_own = test == "equals" and value and field in own
            target = cls.other_names.get(name, field if is_own else name)
            if target in own:
                if value != "" and given.setdefault(target, value) != value:
                    raise Refused(f"differs from {target}, which means the same; give one of them", name)
            elif name == "search" and cls.searched:
                given["search_for"] = value.casefold()
            elif field in cls.filterable:
                conditions += _condition(name, cls.filterable[field], value)
            elif (test or field in _MEANT_AS_FILTERS) and value not in ("", "null"):
                raise Refused(f"is not a filter of this list{_offer(cls.filterable)}", name)
            elif not (test or field in _MEANT_AS_FILTERS or name in Filters.model_fields):
                given[name] = value
        unknown = (name for name, value in given.items() if name not in cls.model_fields and value != "null")
        return {**given, "conditions": tuple(conditions), "unknown": tuple(unknown)}

    @model_validator(mode="after")
    def _read_codes(self, info: ValidationInfo) -> Self:
        filters = self
        if id_of := info.context:
            for field, prefix in self.coded.items():
                filters = filters.with_ids(field, partial(id_of, prefix))
        return filters

    def has_status(self, status: str, by_default: str) -> bool:
        """For a model with a `status`. Its default holds only while nothing else says which."""
        wanted = getattr(self, "status", None)
        if not wanted and any(each.field == "status" for each in self.conditions):
            return True
        return (wanted or by_default) in (status, *_EVERY_STATUS)

    def admits(self, row: object) -> bool:
        for name in self.unknown:
            if name in getattr(type(row), "model_fields", ()):
                raise Invalid(name, f"is not a filter of this list{_offer(self.filterable)}")
        if self.search_for:
            texts = (getattr(row, name) or "" for name in self.searched)
            if not any(self.search_for in each.casefold() for each in texts):
                return False
        return all(each.holds(getattr(row, each.field)) for each in self.conditions)

    def listed(self, field: str) -> tuple[Any, ...] | None:
        """The values that the field must be among, if a filter names them. They can be looked up directly."""
        return next((each.values for each in self.conditions if each.lists(field)), None)

    def with_ids(self, field: str, id_of: Callable[[str], str]) -> Self:
        """For a field whose values have other names too, as customers do."""
        conditions = (
            replace(each, values=tuple(id_of(one) for one in each.values if _can_be_a_name(one)))
            if each.lists(field)
            else each
            for each in self.conditions
        )
        return self.model_copy(update={"conditions": tuple(conditions)})


def _parts(name: str) -> tuple[str, str]:
    """The field and the operator. The brackets of `field[]` count as one that no list has."""
    field, _, test = name.replace("[]", "__[]").partition("__")
    return field, test


def _condition(name: str, kind: Kind, text: str) -> list[Condition]:
    field, test = _parts(name)
    if (test := test or "equals") not in kind.operators:
        raise Refused(f"is not a filter of this list; {field} takes {', '.join(kind.operators)}", name)
    if text == "null" and kind is not Kind.NAME:
        return []
    texts = text.split(",") if test == "in" else [text]
    if len(texts) > MAX_LISTED:
        raise Refused(f"lists more than {MAX_LISTED} values; ask for fewer", name)
    if len(texts) > 1 and kind is Kind.NAME:
        texts.append(text)  # a name may itself hold commas
    try:
        return [Condition(field, kind, test, tuple(kind.read(each) for each in texts))]
    except Refused as error:
        raise Refused(str(error), name) from None


def _can_be_a_name(text: str) -> bool:
    return 0 < len(text.encode(errors="replace")) <= MAX_IDENTIFIER_BYTES


def _offer(filterable: Mapping[str, Kind]) -> str:
    return f"; it has {', '.join(filterable)}" if filterable else ""
