"""Prices as a client writes them: a list of tiers of one type. Pure."""

from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from meterline.base.errors import Refused
from meterline.base.values.fields import NotNegative, Strict
from meterline.base.values.numbers import EXACT, ZERO, plain
from meterline.metering.meters import EventFee

MAX_TIERS = 50

PriceType = Literal["fee", "volume", "bulk", "packaged", "bps"]
Incomplete = Literal["pro_rata", "pay_in_full", "do_not_charge"]

_TIERED = ("from", "to", "flat_amount")
_FIELDS = {
    "fee": ("amount", "flat_amount"),
    "volume": (*_TIERED, "amount", "unit_count", "on_tier_incomplete"),
    "bulk": (*_TIERED, "amount", "unit_count", "on_tier_incomplete"),
    "packaged": (*_TIERED, "amount", "unit_count", "on_bucket_incomplete"),
    "bps": (*_TIERED, "percentage", "per_unit_fee", "per_unit_floor", "per_unit_cap"),
}


class Tier(Strict):
    ignored = frozenset({"id", "created_at", "updated_at"})

    type: PriceType
    start: NotNegative | None = Field(None, alias="from")
    to: NotNegative | None = None
    amount: NotNegative | None = None
    unit_count: NotNegative = Decimal(1)
    on_tier_incomplete: Incomplete = "pro_rata"
    on_bucket_incomplete: Incomplete = "pro_rata"
    percentage: NotNegative | None = None
    per_unit_fee: NotNegative | None = None
    per_unit_floor: NotNegative | None = None
    per_unit_cap: NotNegative | None = None
    flat_amount: NotNegative | None = None

    @model_validator(mode="after")
    def _fields_suit_type(self) -> Self:
        for name, field in Tier.model_fields.items():
            shown = field.alias or name
            if name != "type" and shown not in _FIELDS[self.type] and getattr(self, name) != field.default:
                raise Refused(f"has no meaning in a {self.type} price; remove it", shown)
        rate = "percentage" if self.type == "bps" else "amount"
        if getattr(self, rate) is None:
            raise Refused(f"is required in a {self.type} price", rate)
        if not self.unit_count:
            raise Refused("must be above zero", "unit_count")
        if self.per_unit_cap is not None and (self.per_unit_floor or ZERO) > self.per_unit_cap:
            raise Refused("is above per_unit_cap; lower the floor or raise the cap", "per_unit_floor")
        return self

    @model_serializer(mode="wrap")
    def _only_its_fields(self, dump: SerializerFunctionWrapHandler) -> Any:
        return {
            name: value
            for name, value in dump(self).items()
            if name in ("type", "start", *_FIELDS[self.type])
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tier) and self._terms == other._terms

    def __hash__(self) -> int:
        return hash(self._terms)

    @property
    def _terms(self) -> tuple[object, ...]:
        """Without `from`, which only repeats the tier before. Leaving it out is no new price."""
        return tuple(getattr(self, name) for name in Tier.model_fields if name != "start")

    @property
    def event_fee(self) -> EventFee | None:
        """The terms that act on each event, if there are any."""
        if not (self.per_unit_fee or self.per_unit_floor) and self.per_unit_cap is None:
            return None
        return EventFee(
            percentage=self.percentage or ZERO,
            fixed=self.per_unit_fee or ZERO,
            floor=self.per_unit_floor,
            cap=self.per_unit_cap,
        )


def _fit_together(tiers: tuple[Tier, ...]) -> tuple[Tier, ...]:
    reached = ZERO
    for index, tier in enumerate(tiers):
        name, last = f"tier {index + 1}", index == len(tiers) - 1
        if tier.type != tiers[0].type:
            raise Refused(
                f"{name} is {tier.type} but tier 1 is {tiers[0].type}; types cannot be mixed", index, "type"
            )
        if len(tiers) > 1 and (tier.type == "fee" or tier.event_fee):
            what = "a fee" if tier.type == "fee" else "a price with per_unit_ terms"
            raise Refused(f"{name} is one of several, but {what} needs a single tier", index)
        # After a whole number, `from` may repeat it or be the next one.
        allowed = (None, reached, EXACT.add(reached, 1) if reached == int(reached) else reached)
        if tier.start is not None and tier.start not in allowed:
            fault = "overlaps the one before" if tier.start < reached else "leaves a gap"
            raise Refused(f"{name} {fault}; start it at {plain(reached)}", index, "from")
        if last and tier.to is not None:
            raise Refused(f"{name} is the last, so it cannot be bounded; set it to null", index, "to")
        if not last:
            if tier.to is None:
                raise Refused(f"{name} is unbounded, so it overlaps the next; give it an end", index, "to")
            if tier.to <= reached or tier.to < (tier.start or ZERO):
                raise Refused(f"{name} overlaps or is empty; it must end above its start", index, "to")
            reached = tier.to
    return tiers


Prices = Annotated[tuple[Tier, ...], Field(min_length=1, max_length=MAX_TIERS), AfterValidator(_fit_together)]


class Bounds(Strict):
    """What a period costs at least and at most."""

    min_committed_count: NotNegative | None = None
    min_amount: NotNegative | None = None
    max_amount: NotNegative | None = None

    @model_validator(mode="after")
    def _minimum_is_below_maximum(self) -> Self:
        if self.max_amount is not None and (self.min_amount or ZERO) > self.max_amount:
            raise Refused("is above max_amount; lower the minimum or raise the maximum", "min_amount")
        return self

    @property
    def bounds(self) -> "Bounds":
        """Only these three fields, of a model that has more."""
        return Bounds(**{name: getattr(self, name) for name in Bounds.model_fields})
