"""Planning a subscription's next statement. `plan_next` lists the steps.

What a period was billed is never changed: a difference becomes an adjustment.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from meterline.base.errors import Conflict
from meterline.base.http.replies import json_text, size_in_reply
from meterline.base.storage import Planned, Store, Stored, Write, put
from meterline.base.storage.documents import fits
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.ids import new_id
from meterline.base.values.instants import EARLIEST, iso
from meterline.base.webhooks.outbox import message, posting
from meterline.billing.prices.formula import tax_on
from meterline.billing.prices.old_rules import RULES
from meterline.billing.rating.charges import contract_with
from meterline.billing.rating.claims import CLAIMS, Claims
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.lines import ChargeLine, units_of
from meterline.billing.rating.rater import Rater
from meterline.billing.statements import recount, repository, safeguard
from meterline.billing.statements.adjustments import (
    ClosedPeriod,
    amount_of,
    claims_of,
    come_to_something,
    of_one_offs,
)
from meterline.billing.statements.memory import Memory
from meterline.billing.statements.overall import overall_of
from meterline.billing.statements.readiness import check_not_deleting, check_ready
from meterline.billing.statements.schema import Adjustment, Definitions, Statement
from meterline.billing.subscriptions.stored import Due, Subscription
from meterline.metering.aggregators import Aggregator
from meterline.metering.meters.groups import MAX_VALUES
from meterline.metering.series.totals import totals_of_any

MAX_ADJUSTMENTS = 1000
MAX_ADJUSTMENT_BYTES = 512 * 1024
"""Without their recounts. Once a statement has so many or so much, other periods wait for the next one."""


class Closing(NamedTuple):
    until: int
    """Periods that have ended by then are due."""
    alone: bool
    """Whether adjustments may have a statement of their own."""
    waive: bool = False
    at_once_until: int = EARLIEST
    """The same as `until`, for a statement that waits for no late events."""

    def due_of(self, subscription: Subscription) -> Due | None:
        due = subscription.next_due
        limit = self.until if subscription.due_at_once is None else max(self.until, self.at_once_until)
        return due if due and due.at <= limit else None


@dataclass(frozen=True)
class Progress:
    statement: Statement | None
    subscription: Subscription
    adjusted_all: bool = True

    def has_more(self, closing: Closing) -> bool:
        after = self.subscription
        # What has changed since a prepaid period began may still need a statement.
        is_behind = self.statement and closing.alone and after.open_prepaid and after.as_of < closing.until
        return bool(closing.due_of(after) or is_behind) or not self.adjusted_all


def plan_next(
    store: Store, workspace: str, stored: Stored[Subscription], closing: Closing, look_back: bool
) -> Planned[Progress]:
    """For the oldest instant that is due. With `look_back`, it also adjusts the periods before."""
    before, due = stored.value, closing.due_of(stored.value)
    if not (
        due
        or ((look_back or before.open_prepaid) and closing.alone and (before.statements or before.one_offs))
    ):
        return Planned([], Progress(None, before))
    as_of = max(before.as_of, due.at if due else closing.until if before.open_prepaid else EARLIEST)
    subscription = before.model_copy(update={"as_of": as_of})

    # 1. Make sure that usage is complete.
    contract = contract_with(store, workspace, subscription)
    began, names = store.clock.now(), contract.customer.account.names
    check_ready(store, workspace, contract, subscription)

    # 2. Choose the periods. Closed ones are looked at in batches, and the new one goes with the last batch.
    rater = Rater.of(store, workspace, contract, totals_of_any)
    closed_at = max(store.clock.now(), subscription.last_closed_at + 1)
    memory, new = Memory(rater, contract, subscription, look_back or not due), new_id("stm", closed_at)
    if not memory.is_last_look:
        due, subscription = None, before
    billables = _billables(contract, subscription, due) if due else []
    periods = {each.statement.id: each.billables for each in memory.closed}
    changed = memory.changed_among(periods | ({new: billables} if due else {}))

    # 3. Rate them, and compare the closed ones with what they have been billed.
    units = units_of(store, workspace, contract, [one for each in changed.values() for one in each])
    lines = recount.recounted(rater, changed, units)
    _report_too_wide(changed.keys() - lines.keys(), new, due)
    recounted = [each for each in memory.closed if each.statement.id in lines]
    differences = {
        each.statement.id: each.differences(lines[each.statement.id], closing.waive) for each in recounted
    }
    no_room = _without_room(differences)
    made = {id: each for id, each in differences.items() if each and id not in no_room}
    check_not_deleting(store, workspace, contract, subscription, since=began)

    # 4. Add the discounts and shortfalls that follow, and the one-offs.
    due_at = due.at if due else None
    overall = overall_of(
        store, workspace, contract, subscription, due_at, lines.get(new, []), made, recounted
    )
    own = [*lines.get(new, []), *(each.model_copy(update={"statement_id": new}) for each in overall.lines)]
    adjusted = {
        id: [*made.get(id, ()), *overall.differences.get(id, ())]
        for id in sorted({*made, *overall.differences})
    }
    one_offs = of_one_offs(subscription.one_offs, contract.customer.tax_rate)
    changes = [*(differences | adjusted).values(), one_offs]
    is_worth_making = bool(due or own) or any(map(come_to_something, changes))
    # Differences that come to nothing are left for a statement that is made for another reason.
    left = no_room if is_worth_making else {id for id, each in differences.items() if each}
    waiting = left if is_worth_making else set()
    recounted = [each for each in recounted if each.statement.id not in waiting]

    # 5. Note what has been looked at, and which time is now billed.
    writes = memory.writes(lines.keys() - left, starts_again=bool(waiting))
    recounted_claims = (
        one
        for each in reversed(recounted)
        for one in each.claims(subscription, made.get(each.statement.id, ()) if is_worth_making else ())
    )
    settled = contract.claims.with_billed(subscription.id, recounted_claims)
    claims = settled.with_billed(subscription.id, claims_of(billables))
    safeguard.check_time(subscription.id, billables, recounted, contract.claims, settled, claims)
    writes += _claiming(workspace, contract, claims)
    adjusted_all = memory.is_last_look and not waiting
    if not is_worth_making:
        return Planned([*writes, stored.unchanged()] if writes else [], Progress(None, before, adjusted_all))

    # 6. Write the statement, with its subscription and its message.
    after = subscription.with_closed(due, closed_at, names, settles=adjusted_all)
    adjustments = [*(one for each in adjusted.values() for one in each), *one_offs]
    period_end = due.at if due else max(subscription.closed_until, min(subscription.start, closed_at))
    statement = _fitting(_statement(new, after, contract, period_end, own, adjustments))
    safeguard.check_credits(statement, billables, recounted)
    definitions = _definitions(contract, billables, recounted, due)
    writes += [
        stored.replace(after),
        *repository.saving(store, workspace, statement, definitions, after.as_of),
        *posting(workspace, [message("statement.closed", closed_at, statement_id=new)], closed_at),
    ]
    return Planned(writes, Progress(statement, after, adjusted_all))


def _billables(contract: Contract, subscription: Subscription, due: Due) -> list[Billable]:
    ended = [contract.billable(subscription, each) for each in due.pieces]
    return [*ended, *(contract.prepaid(subscription, due.prepaid, due.at, {}) if due.prepaid else ())]


def _report_too_wide(not_rated: Collection[str], new: str, due: Due | None) -> None:
    cause = f"has over {MAX_VALUES:,} distinct values of a product"
    if due and new in not_rated:
        advice = "give that a shorter payment_interval with apply_at"
        raise Conflict(f"The period that ends at {iso(due.at)} {cause}; {advice}")
    for each in not_rated:
        log_failure("A statement cannot be adjusted", Conflict(), statement=each, cause=cause)
        emit_metrics(SubscriptionsNotClosed=1)


def _without_room(differences: Mapping[str, Sequence[Adjustment]]) -> set[str]:
    """The periods that have to wait for another statement."""
    waiting, count, size = set(), 0, 0
    for name, some in differences.items():
        if count >= MAX_ADJUSTMENTS or size >= MAX_ADJUSTMENT_BYTES:
            waiting.add(name)
        else:
            count += len(some)
            size += size_in_reply(
                json_text([each.model_dump(exclude={"recount"}, exclude_defaults=True) for each in some])
            )
    return waiting


def _claiming(workspace: str, contract: Contract, claims: Claims) -> list[Write]:
    """Two subscriptions that close the same time at once conflict here."""
    if claims == contract.claims:
        return []
    stored = contract.stored_claims
    return [stored.replace(claims) if stored else put(CLAIMS.key(workspace, contract.customer.id), claims)]


def _fitting(statement: Statement) -> Statement:
    """One that is too large to store goes without what only explains its amounts."""
    if fits(statement):
        return statement
    if statement.adjustments:
        adjustments = [each.model_copy(update={"recount": None}) for each in statement.adjustments]
        statement = statement.model_copy(update={"adjustments": adjustments})
    if not fits(statement):
        statement = statement.model_copy(update={"lines": [each.without_tiers() for each in statement.lines]})
    return statement


def _definitions(
    contract: Contract, billables: Sequence[Billable], recounted: Sequence[ClosedPeriod], due: Due | None
) -> Definitions:
    """Only what bears on an amount."""
    measuring = (
        "id",
        "created_at",
        "entity",
        "operation",
        "property",
        "expression",
        "type",
        "where",
        "allow_negative_values",
    )
    prepaid = (one for each in recounted for one in each.billables if one.piece.item.in_advance)
    aggregators = (
        contract.aggregators[each.aggregator.id] for each in (*billables, *prepaid) if each.aggregator
    )
    return Definitions(
        aggregators={
            each.id: Aggregator(
                **{name: getattr(each, name) for name in measuring}, updated_at=each.created_at
            )
            for each in aggregators
        },
        rules=RULES,
        prepaid=tuple(due.prepaid) if due else (),
    )


def _statement(
    name: str,
    subscription: Subscription,
    contract: Contract,
    period_end: int,
    lines: list[ChargeLine],
    adjustments: list[Adjustment],
) -> Statement:
    billed, rate = [each for each in adjustments if not each.waived], contract.customer.tax_rate
    amount = amount_of([*lines, *billed])
    tax = tax_on(amount_of(lines), rate) + sum(each.tax_amount for each in billed)
    return Statement(
        id=name,
        number=subscription.statements,
        subscription_id=subscription.id,
        customer_id=subscription.customer_id,
        currency=subscription.currency,
        currency_decimals=DECIMALS[subscription.currency],
        period_end=iso(period_end),
        closed_at=iso(subscription.last_closed_at),
        tax_rate=rate,
        lines=lines,
        adjustments=adjustments,
        amount_excluding_tax=amount,
        tax_amount=tax,
        total_amount=amount + tax,
    )
