"""A statement's discounts and shortfalls, and what its other amounts change in those of earlier ones.

The law: they follow from what statements have asked the customer to pay for products. So they are worked out
again for every billing period that can have moved, and compared with what was billed.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from meterline.base.storage import Store
from meterline.base.values.instants import parse
from meterline.billing.rating.contracts import Contract
from meterline.billing.rating.lines import ChargeLine
from meterline.billing.rating.overall_steps import Amount, Sheet, take_overall_steps
from meterline.billing.statements import repository
from meterline.billing.statements.adjustments import ClosedPeriod, Row, amount_of
from meterline.billing.statements.schema import Adjustment
from meterline.billing.subscriptions.stored import Subscription

Differences = Mapping[str, Sequence[Adjustment]]
"""By the statement that they correct."""


class Overall(NamedTuple):
    lines: list[ChargeLine]
    differences: Differences


def overall_of(
    store: Store,
    workspace: str,
    contract: Contract,
    subscription: Subscription,
    due_at: int | None,
    lines: Sequence[ChargeLine],
    differences: Differences,
    recounted: Sequence[ClosedPeriod],
) -> Overall:
    """For the next statement, which has these lines, and these differences to the recounted products."""
    if not subscription.phases:
        return Overall([], {})
    phases, as_of = subscription.overall, subscription.as_of
    end = phases.cycle.life.end
    new = Sheet(_amounts(lines, as_of if due_at is None else due_at, end))
    # All the discounts of a statement are limited by its sum, so a difference may move any of them.
    adjusted = (
        _amounts([*each.rows, *differences[each.statement.id]], parse(each.statement.period_end), end)
        for each in recounted
        if each.statement.id in differences
    )
    instants = (one.counted_at for each in (new.charges, *adjusted) for one in each)
    # An edit reaches back to the last closed period's end, and a cancellation as far as it likes.
    moved = min([subscription.closed_until, end - 1, *instants])
    since = phases.reckoned_from(moved, as_of)
    closed, reached = _closed_since(store, workspace, subscription, since, differences)
    sheets = [*(_sheet_of(period, since, end) for period in closed), new]
    ends = [*(parse(each.statement.period_end) for each in closed), as_of if due_at is None else due_at]
    for floor in phases.floors_within(since, as_of):
        # On the statement of its period. After a cancellation in the past, that is a later period's.
        places = [place for place, end in enumerate(ends[: len(ends) - (due_at is None)]) if end >= floor.due]
        places = places or [place for place, instant in enumerate(reached) if instant >= floor.due]
        sheets[places[0] if places else -1].floors.append(contract.own_part(subscription, floor))
    take_overall_steps(phases, sheets, since)
    found = {
        period.statement.id: period.overall_differences(_of(period.statement.id, sheet.lines), since)
        for period, sheet in zip(closed, sheets, strict=False)
    }
    return Overall(new.lines, {name: each for name, each in found.items() if each})


def _amounts(rows: Iterable[Row], period_end: int, end: int) -> list[Amount]:
    """Of a statement. A line ends with its subscription, even if that `end` was set after it was closed."""
    amounts = []
    for each in filter(_is_paid_product, rows):
        start = parse(each.period_start)
        ended_at = min(end, period_end) if start < end else period_end
        instant = period_end if each.in_advance else ended_at - 1
        amounts.append(Amount(each.product_id, start, instant, each.amount_excluding_tax))
    return amounts


def _sheet_of(period: ClosedPeriod, since: int, end: int) -> Sheet:
    earlier = (each for each in period.rows if each.type == "discount" and parse(each.period_start) < since)
    amounts = _amounts(period.rows, parse(period.statement.period_end), end)
    return Sheet(amounts, discounted=-amount_of(earlier))


def _of(statement_id: str, lines: Sequence[ChargeLine]) -> list[ChargeLine]:
    return [each.model_copy(update={"statement_id": statement_id}) for each in lines]


def _is_paid_product(row: ChargeLine | Adjustment) -> bool:
    return bool(row.product_id) and not (isinstance(row, Adjustment) and row.waived)


def _closed_since(
    store: Store, workspace: str, subscription: Subscription, since: int, differences: Differences
) -> tuple[list[ClosedPeriod], list[int]]:
    """Oldest first, the statements with any amount from `since` on, and the `as_of` of each."""
    found, oldest = [], min(differences, default=None)
    for statement, as_of in repository.newest_first(store, workspace, subscription):
        if as_of < since and not (oldest and statement.id >= oldest):
            break
        found.append((statement, as_of))
    periods: dict[str, ClosedPeriod] = {}
    for statement, _ in reversed(found):
        periods[statement.id] = ClosedPeriod(statement, [])
        for name, some in groupby(statement.adjustments, lambda each: each.statement_id):
            if name in periods:
                periods[name].note(list(some))
    for name, new in differences.items():
        periods[name].note(new)
    return list(periods.values()), [as_of for _, as_of in reversed(found)]
