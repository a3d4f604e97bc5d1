"""A last look at a statement before it is written. It trusts neither the timeline nor the rating.

No request should be able to fail it. If one does, Meterline or its data is at fault, and a statement that is
late is better than one that is wrong.
"""

from collections.abc import Iterable, Sequence

from meterline.base.errors import Conflict
from meterline.base.values.calendar import Span, without
from meterline.base.values.instants import iso
from meterline.billing.rating.claims import Claims
from meterline.billing.rating.contracts import Billable
from meterline.billing.statements.adjustments import ClosedPeriod, amount_of
from meterline.billing.statements.schema import Statement


class Unsound(Conflict):
    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The statement is refused, as it would {cause}; run meterline audit, and report this"
        )


def check_time(
    subscription_id: str,
    new: Sequence[Billable],
    recounted: Iterable[ClosedPeriod],
    before: Claims,
    settled: Claims,
    after: Claims,
) -> None:
    """The claims are the billed time: before this statement, with its adjustments, and with its lines."""
    own = {name: list(owners.get(subscription_id, ())) for name, owners in settled.billed.items()}
    for each in new:
        _check_apart(product := each.piece.item.claim, [each.piece.span], own.setdefault(product, []))
        own[product].append(each.piece.span)
    # Two subscriptions may each have the same fee, but not the same usage.
    billables = (*new, *(one for each in recounted for one in each.billables))
    for product in {each.piece.item.claim for each in billables if each.piece.item.measure}:
        owners = dict(before.billed.get(product, {}))
        gained = without(after.billed[product][subscription_id], owners.pop(subscription_id, ()))
        _check_apart(product, gained, [span for spans in owners.values() for span in spans])


def _check_apart(product_id: str, spans: Iterable[Span], billed: Sequence[Span]) -> None:
    for twice in (span.within(each) for span in spans for each in billed):
        if twice.length:
            raise Unsound(f"bill {product_id} from {iso(twice.start)} to {iso(twice.end)} a second time")


def check_credits(statement: Statement, new: Sequence[Billable], recounted: Iterable[ClosedPeriod]) -> None:
    """A credit note is its author's decision, and so is an aggregator that allows negative totals."""
    if amount_of(statement.lines) < 0 and not _may_be_negative(new):
        raise Unsound("credit usage that was never billed")
    changes = dict.fromkeys((each.statement_id for each in statement.adjustments), 0)
    for each in statement.adjustments:
        changes[each.statement_id] += 0 if each.waived else each.amount_excluding_tax
    for period in recounted:
        change, paid = changes.get(period.statement.id, 0), period.paid
        if change < min(-paid, 0) and not _may_be_negative(period.billables):
            raise Unsound(f"credit {-change} for {period.statement.id}, which has billed {paid}")


def _may_be_negative(billables: Iterable[Billable]) -> bool:
    return any(each.aggregator and each.aggregator.allow_negative_values for each in billables)
