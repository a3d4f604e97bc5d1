"""The lines of charges and statements, with all that is needed to work their amounts out again."""

from collections.abc import Iterator, Mapping
from typing import Literal

from meterline.base.storage import Store
from meterline.base.values.fields import Model, Timestamp, Total
from meterline.base.values.instants import iso
from meterline.base.values.numbers import ZERO, as_decimal
from meterline.billing.prices.formula import ActedBound, Ratio, TierAmount
from meterline.billing.prices.steps import Bill, Bound, Line, PartName
from meterline.billing.prices.tariffs import PriceGroup
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.subscriptions.phases import FloorType

LineType = Literal["fee", "credits", "overage", "seats", "usage", Bound, "discount", FloorType]

Units = Mapping[str, str | None]
"""By product."""


class BilledElsewhere(Model):
    subscription_id: str
    period_start: Timestamp
    period_end: Timestamp


class LinePart(Model):
    """The line that all the pieces of a period would have together, at this piece's prices."""

    usage: PartName
    """With no usage, with that up to the piece's end or start, or with the value over all the pieces."""
    factor: Ratio
    quantity: Total
    amount_exact: str
    tiers: list[TierAmount]
    bounds: list[ActedBound]


class ChargeLine(Model):
    type: LineType | None = None
    """Null on a statement of release 0.2.0, as are `unit_name` and `unpriced_count`."""
    product_id: str
    """Empty in a discount, minimum or commitment, which is for several products."""
    product_name: str
    price_group: PriceGroup | None = None
    adjustment: Bound | None = None
    """The type, if the line brings the other lines of its product to a bound."""
    period_start: Timestamp
    period_end: Timestamp
    in_advance: bool = False
    """Whether it is billed at the start of its period."""
    quantity: Total = ZERO
    unit_name: str | None = None
    unpriced_count: int | None = None
    """Events that had no readable value, or no price."""
    amount_excluding_tax: int
    amount_exact: str
    tiers: list[TierAmount] = []
    bounds: list[ActedBound] = []
    parts: list[LinePart] = []
    """If there are any, the amount is the sum of theirs, each times its factor."""
    base_amount: Total | None = None
    """What a discount, minimum or commitment has acted on."""
    discount_id: str | None = None
    discount_percent: Total | None = None
    discount_amount: Total | None = None
    """Of a fixed discount, what earlier statements have left of it for the period."""
    billed_elsewhere: list[BilledElsewhere] = []
    """The time in which another subscription bills this product's usage. Only on a piece's first line."""
    statement_id: str | None = None
    """Of the statement that closed the period."""

    def without_tiers(self) -> "ChargeLine":
        return self.model_copy(update={"tiers": [], "parts": []})


def units_of(store: Store, workspace: str, contract: Contract, billables: list[Billable]) -> Units:
    """The product's own, or else its aggregator's."""
    measured = {
        item.product_id: item.aggregator_id for each in billables if (item := each.piece.item).aggregator_id
    }
    products = PRODUCTS.find_many(store, workspace, measured) if measured else {}
    return {
        name: each.value.unit_name or contract.aggregators[measured[name] or ""].unit_name
        for name, each in products.items()
    }


def lines_of(billable: Billable, bill: Bill, statement_id: str | None, units: Units) -> Iterator[ChargeLine]:
    item, span = billable.piece.item, billable.piece.span
    elsewhere = [
        BilledElsewhere(subscription_id=other, period_start=iso(part.start), period_end=iso(part.end))
        for other, part in billable.elsewhere
    ]
    for index, line in enumerate(bill.lines):
        bound = None if line.type == "rate" else line.type
        yield ChargeLine(
            type=bound or _type_of(billable),
            product_id=item.product_id,
            product_name=item.name,
            price_group=line.price_group,
            adjustment=bound,
            period_start=iso(span.start),
            period_end=iso(span.end),
            in_advance=item.in_advance,
            quantity=as_decimal(line.quantity),
            unit_name=None if bound else "credits" if item.is_overage else units.get(item.product_id),
            unpriced_count=None if item.is_overage else line.unpriced,
            amount_excluding_tax=line.priced.amount,
            amount_exact=line.priced.amount_exact,
            tiers=line.priced.tiers,
            bounds=[each.shown for each in line.priced.bounds],
            parts=list(_parts_of(line)),
            billed_elsewhere=[] if index else elsewhere,
            statement_id=statement_id,
        )


def _type_of(billable: Billable) -> LineType:
    if billable.piece.item.is_overage:
        return "overage"
    if billable.aggregator:
        return "seats" if billable.is_seats else "usage"
    return "credits" if billable.piece.item.given.credit_count else "fee"


def _parts_of(line: Line) -> Iterator[LinePart]:
    for name, factor, part in line.parts:
        yield LinePart(
            usage=name,
            factor=str(factor),
            quantity=as_decimal(part.quantity),
            amount_exact=part.priced.amount_exact,
            tiers=part.priced.tiers,
            bounds=[each.shown for each in part.priced.bounds],
        )
