"""What brings a closed period to what it comes to now, and what a statement adds beside its lines. Pure."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

from meterline.base.values.calendar import Span, without
from meterline.base.values.instants import parse
from meterline.base.values.numbers import EXACT, ZERO
from meterline.billing.prices.formula import tax_on
from meterline.billing.rating.contracts import Billable
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.statements.schema import Adjustment, Statement
from meterline.billing.subscriptions.schema import OneOff
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import claim_of

Claim = tuple[str, Span, Sequence[Span]]
"""A product, the span of a piece, and what the piece bills of that."""

_OF_A_LINE = (
    *("product_id", "product_name", "price_group", "adjustment"),
    *("period_start", "period_end", "in_advance", "discount_id"),
)

Row = ChargeLine | Adjustment


class _LineName(NamedTuple):
    subject: str
    period_start: str
    price_group: str | None
    bound: str | None

    @classmethod
    def of(cls, line: Row) -> "_LineName":
        subject = claim_of(line.product_id, line.type) or line.discount_id or line.type or ""
        return cls(
            subject, line.period_start, line.price_group.id if line.price_group else None, line.adjustment
        )


def amount_of(rows: Iterable[ChargeLine | Adjustment]) -> int:
    return sum(each.amount_excluding_tax for each in rows)


def come_to_something(adjustments: Sequence[Adjustment]) -> bool:
    """So is a waiver, or using one up, as each has to be on record before the next difference."""
    if any(each.waived and each.amount_excluding_tax for each in adjustments):
        return True
    return amount_of(each for each in adjustments if each.type != "waived_before") != 0


def claims_of(billables: Sequence[Billable]) -> Iterator[Claim]:
    return ((each.piece.item.claim, each.piece.span, each.spans) for each in billables)


@dataclass
class ClosedPeriod:
    """A statement, and its pieces as they stand now."""

    statement: Statement
    billables: list[Billable]
    is_open: bool = False
    """Whether a period that it has billed in advance is still in progress."""
    only_prepaid: bool = False
    """Whether its other lines are no longer adjusted."""
    adjusted: list[Adjustment] = field(default_factory=list)
    """By later statements."""
    forgiven: Counter[bool] = field(default_factory=Counter)
    """The charges that were waived, less what credits have used up of that. By `in_advance`, as a statement's
    lines in advance are for another period than the rest."""

    def note(self, adjustments: Sequence[Adjustment]) -> None:
        """Those of one later statement."""
        self.adjusted += adjustments
        for in_advance in (False, True):
            own = [each for each in adjustments if each.in_advance == in_advance]
            self.forgiven[in_advance] += max(amount_of(each for each in own if each.waived), 0)
            self.forgiven[in_advance] -= amount_of(each for each in own if each.type == "waived_before")

    @property
    def paid(self) -> int:
        """What the customer has been asked for."""
        return amount_of([*self.statement.lines, *(each for each in self.adjusted if not each.waived)])

    @property
    def rows(self) -> list[Row]:
        return [*self.statement.lines, *self.adjusted]

    @property
    def _for_products(self) -> list[Row]:
        """What its pieces are compared with."""
        rows = (each for each in self.rows if each.product_id and each.type != "waived_before")
        return [each for each in rows if each.in_advance or not self.only_prepaid]

    def claims(self, subscription: Subscription, new: Sequence[Adjustment]) -> Iterator[Claim]:
        """Gives up the time of its lines, and takes what they bill with the `new` adjustments.

        Prepaid time is taken only once a line or an adjustment shows it, or nothing would give it up again.
        """
        shown: dict[str, list[Span]] = defaultdict(list)
        for row in (each for each in (*self._for_products, *new) if _is_for_a_piece(each)):
            claim, span = claim_of(row.product_id, row.type), _longest_span(row)
            shown[claim].append(span)
            # Other terms may have taken over part of a prepaid period, and billed it since.
            billed = (
                each.cover.within(subscription.cycle.life).within(
                    Span(each.since, subscription.billed_until(each))
                )
                for each in subscription.billed_items
                if row.in_advance and each.claim == claim
            )
            yield from ((claim, each, ()) for each in without([span], billed))
        for billable, (claim, span, own) in zip(self.billables, claims_of(self.billables), strict=True):
            not_shown = without(own, shown[claim]) if billable.piece.item.in_advance else ()
            yield claim, span, without(own, not_shown)

    def overall_differences(self, lines: Sequence[ChargeLine], since: int) -> list[Adjustment]:
        """What brings its discounts and shortfalls from `since` on to these lines.

        They follow from what is paid for products, so they are never waived themselves.
        """
        billed = [each for each in self.rows if not each.product_id and parse(each.period_start) >= since]
        own = {"statement_id": self.statement.id}
        return _taxed((each | own for each in _compared(billed, lines)), self.statement.tax_rate, self.paid)

    def differences(self, lines: Sequence[ChargeLine], waive: bool = False) -> list[Adjustment]:
        """What brings its products to these lines. A waived difference counts as billed, for good.

        Only closed periods are waived, so not an upgrade in a prepaid one that is still in progress.
        """
        found, waived = list[dict[str, Any]](), list[dict[str, Any]]()
        for each in _compared(self._for_products, lines):
            is_waived = waive and not (self.is_open and each["in_advance"])
            (waived if is_waived else found).append(each | {"waived": is_waived})
        unpaid = [one for in_advance in (False, True) for one in self._given_up(found, in_advance)]
        own = {"statement_id": self.statement.id}
        return _taxed((each | own for each in (*found, *unpaid, *waived)), self.statement.tax_rate, self.paid)

    def _given_up(self, differences: Sequence[dict[str, Any]], in_advance: bool) -> Iterator[dict[str, Any]]:
        """What was waived was never paid, so a credit for the same period gives that up first."""
        own = [each for each in differences if each["in_advance"] == in_advance]
        if (amount := min(self.forgiven[in_advance], -sum(each["amount_excluding_tax"] for each in own))) > 0:
            credit = min(own, key=lambda each: each["amount_excluding_tax"])
            unpaid = {"type": "waived_before", "price_group": None, "adjustment": None, "quantity": ZERO}
            yield {name: credit[name] for name in _OF_A_LINE} | unpaid | {"amount_excluding_tax": amount}


def _is_for_a_piece(row: Row) -> bool:
    return not row.adjustment and row.type != "waived_before"


def _longest_span(row: Row) -> Span:
    """An adjustment names its line as that was first billed, and a prepaid piece may have grown since."""
    recount = row.recount if isinstance(row, Adjustment) else None
    return Span(parse(row.period_start), max(parse(each.period_end) for each in (row, recount) if each))


def _compared(
    billed: Sequence[ChargeLine | Adjustment], lines: Sequence[ChargeLine]
) -> Iterator[dict[str, Any]]:
    rows: dict[_LineName, list[ChargeLine | Adjustment]] = defaultdict(list)
    for each in billed:
        rows[_LineName.of(each)].append(each)
    recounts = {_LineName.of(each): each for each in lines}
    for name in rows | recounts:
        before, now = rows.get(name, []), recounts.get(name)
        quantity = reduce(EXACT.subtract, (each.quantity for each in before), now.quantity if now else ZERO)
        if (amount := amount_of([now] if now else []) - amount_of(before)) or quantity:
            first, latest = before[0] if before else recounts[name], now or before[-1]
            yield {field: getattr(first, field) for field in _OF_A_LINE} | {
                "type": latest.type,
                "unit_name": latest.unit_name,
                "quantity": quantity,
                "amount_excluding_tax": amount,
                "billed_before": amount_of(before),
                "recount": now,
            }


def of_one_offs(one_offs: Iterable[OneOff], tax_rate: Decimal | None) -> list[Adjustment]:
    """The fields that every adjustment has always had keep their types."""
    fields = (
        {
            "type": "one_off",
            "id": each.id,
            "description": each.description,
            "statement_id": "",
            "product_id": "",
            "product_name": each.description,
            "price_group": None,
            "adjustment": None,
            "period_start": each.created_at,
            "period_end": each.created_at,
            "quantity": Decimal(1),
            "amount_excluding_tax": each.amount_excluding_tax,
        }
        for each in one_offs
    )
    return _taxed(fields, tax_rate, 0)


def _taxed(found: Iterable[dict[str, Any]], rate: Decimal | None, before: int) -> list[Adjustment]:
    """Tax is rounded once for a statement's whole amount, so each adjustment bears what it adds to that."""
    adjustments = []
    for fields in found:
        after = before + fields["amount_excluding_tax"]
        tax = tax_on(after, rate) - tax_on(before, rate)
        adjustments.append(Adjustment(**fields, tax_rate=rate, taxed_before=before, tax_amount=tax))
        before = after
    return adjustments
