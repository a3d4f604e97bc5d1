"""Making statements. Each commits with its subscription, so two who try at once make one.

`_plan` lists the steps. What a period was billed is never changed: a difference becomes an adjustment.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from meterline.base.clock import SECOND
from meterline.base.errors import Conflict, Unavailable
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import Planned, Store, Write, commit, put
from meterline.base.storage.documents import fits
from meterline.base.telemetry import emit_metrics, log_failure
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline.base.webhooks.outbox import message, posting
from meterline.billing.prices.formula import tax_on
from meterline.billing.rating.charges import ChargeLine
from meterline.billing.rating.claims import CLAIMS
from meterline.billing.rating.contracts import Billable, Contract
from meterline.billing.rating.rater import Rater
from meterline.billing.statements import recount, repository
from meterline.billing.statements.memory import Memory
from meterline.billing.statements.readiness import check_not_deleting, check_ready
from meterline.billing.statements.recount import Claim, ClosedPeriod
from meterline.billing.statements.schema import Adjustment, Close, Closed, Definitions, Statement
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.billing.subscriptions.timeline import Piece
from meterline.metering.aggregators import Aggregator
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.meters.groups import MAX_VALUES
from meterline.metering.series.totals import totals_of_any

MAX_ADJUSTMENTS = 1000
MAX_ADJUSTMENT_BYTES = 512 * 1024
"""Once a statement has so many or so much, the periods that are left wait for the next one."""

MAX_IN_REPLY = 100
REQUEST_TIME = 12 * SECOND


@dataclass(frozen=True)
class Progress:
    statement: Statement | None
    subscription: Subscription
    adjusted_all: bool = True

    def has_more(self, until: int) -> bool:
        return bool(due_pieces(self.subscription, until)) or not self.adjusted_all


def close_now(store: Store, workspace: str, subscription_id: str, how: Close) -> Closed:
    zone, now = SUBSCRIPTIONS.get(store, workspace, subscription_id).value.timezone, store.clock.now()
    until = min(how.until.in_zone(zone, "until"), now) if how.until else now
    made: list[Statement] = []
    room, more, progress = MAX_REPLY_BYTES // 3, True, None
    try:
        while more:
            progress = close_next(store, workspace, subscription_id, until, alone=True, after=progress)
            more = progress.has_more(until)
            if progress.statement:
                made.append(progress.statement)
                room -= size_in_reply(json_text(progress.statement))
            if room < 0 or len(made) == MAX_IN_REPLY or store.clock.now() > now + REQUEST_TIME:
                break
    except Unavailable:
        if not made:  # otherwise the caller has to learn of those
            raise
    return Closed(statements=made, has_more=more)


def close_next(
    store: Store, workspace: str, subscription_id: str, until: int, alone: bool, after: Progress | None
) -> Progress:
    """Closes the oldest period that has ended by `until`. With `alone`, adjustments need no such period."""
    # A backlog of periods needs one look at those before it, not one each.
    look_back = not (after and after.adjusted_all)
    return commit(store, lambda: _plan(store, workspace, subscription_id, until, look_back, alone))


def due_pieces(subscription: Subscription, until: int) -> list[Piece]:
    return [each for each in subscription.next_to_close if each.due <= until]


def _plan(
    store: Store, workspace: str, subscription_id: str, until: int, look_back: bool, alone: bool
) -> Planned[Progress]:
    stored = SUBSCRIPTIONS.get(store, workspace, subscription_id)
    subscription, pieces = stored.value, due_pieces(stored.value, until)
    if not (pieces or (look_back and alone and subscription.statements)):
        return Planned([], Progress(None, subscription))

    # 1. Make sure that usage is complete.
    contract = Contract.load(
        store, workspace, CUSTOMERS.get(store, workspace, subscription.customer_id).value
    )
    began, names = store.clock.now(), contract.customer.account.names
    check_ready(store, workspace, contract, subscription)

    # 2. Choose the periods. Closed ones are looked at in batches, and the new one goes with the last batch.
    rater, closed_at = (
        Rater(store, workspace, names, totals_of_any),
        max(store.clock.now(), subscription.last_closed_at + 1),
    )
    memory, new = Memory(rater, contract, subscription, look_back), new_id("stm", closed_at)
    pieces = pieces if memory.is_last_look else []
    billables = [contract.billable(subscription, each) for each in pieces]
    periods = {each.statement.id: each.billables for each in memory.closed}
    changed = memory.changed_among(periods | ({new: billables} if pieces else {}))

    # 3. Rate them, and compare the closed ones with what they have been billed.
    lines = recount.recounted(rater, changed)
    _report_too_wide(changed.keys() - lines.keys(), new, pieces)
    adjustments, claims, waiting = _adjusting(memory.closed, lines)
    check_not_deleting(store, workspace, contract, subscription, since=began)

    # 4. Note what has been looked at, and which time is now billed.
    writes = memory.writes(lines.keys(), waiting)
    writes += _claiming(workspace, contract, subscription, [*claims, *recount.claims_of(billables)])
    adjusted_all = memory.is_last_look and not waiting
    if not (pieces or adjustments):
        return Planned(
            [*writes, stored.unchanged()] if writes else [], Progress(None, subscription, adjusted_all)
        )

    # 5. Write the statement, with its subscription and its message.
    after = subscription.with_closed(pieces, closed_at, names)
    period_end = pieces[0].due if pieces else subscription.closed_until
    statement = _fitting(_statement(new, after, contract, period_end, lines.get(new, []), adjustments))
    writes += [
        stored.replace(after),
        *repository.saving(store, workspace, statement, _definitions(billables)),
        *posting(workspace, [message("statement.closed", closed_at, statement_id=new)], closed_at),
    ]
    return Planned(writes, Progress(statement, after, adjusted_all))


def _report_too_wide(not_rated: Collection[str], new: str, pieces: Sequence[Piece]) -> None:
    cause = f"has over {MAX_VALUES:,} distinct values of a product"
    if new in not_rated:
        raise Conflict(f"The period that ends at {iso(pieces[0].due)} {cause}; cut it with apply_at")
    for each in not_rated:
        log_failure("A statement cannot be adjusted", Conflict(), statement=each, cause=cause)
        emit_metrics(SubscriptionsNotClosed=1)


def _claiming(
    workspace: str, contract: Contract, subscription: Subscription, changes: Sequence[Claim]
) -> list[Write]:
    """Two subscriptions that close the same time at once conflict here."""
    claims, stored = contract.claims.with_billed(subscription.id, changes), contract.stored_claims
    if claims == contract.claims:
        return []
    return [stored.replace(claims) if stored else put(CLAIMS.key(workspace, contract.customer.id), claims)]


def _fitting(statement: Statement) -> Statement:
    """One that is too large to store goes without its tiers, which only explain its amounts."""
    if fits(statement):
        return statement
    return statement.model_copy(
        update={"lines": [each.model_copy(update={"tiers": []}) for each in statement.lines]}
    )


def _adjusting(
    closed: Sequence[ClosedPeriod], lines: Mapping[str, Sequence[ChargeLine]]
) -> tuple[list[Adjustment], list[Claim], set[str]]:
    """What one statement has room for, the time that this bills, and the periods that have to wait."""
    adjustments: list[Adjustment] = []
    claims, waiting, size = list[Claim](), set[str](), 0
    for period in (each for each in closed if each.statement.id in lines):
        if len(adjustments) >= MAX_ADJUSTMENTS or size >= MAX_ADJUSTMENT_BYTES:
            waiting.add(period.statement.id)
            continue
        differences = period.differences(lines[period.statement.id])
        adjustments += differences
        size += size_in_reply(json_text(differences))
        claims = [*period.claims(), *claims]
    return adjustments, claims, waiting


def _definitions(billables: Sequence[Billable]) -> Definitions:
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
    aggregators = (each.aggregator for each in billables if each.aggregator)
    return Definitions(
        aggregators={
            each.id: Aggregator(
                **{name: getattr(each, name) for name in measuring}, updated_at=each.created_at
            )
            for each in aggregators
        }
    )


def _statement(
    name: str,
    subscription: Subscription,
    contract: Contract,
    period_end: int,
    lines: list[ChargeLine],
    adjustments: list[Adjustment],
) -> Statement:
    own, rate = sum(line.amount_excluding_tax for line in lines), contract.customer.tax_rate
    amount = own + sum(each.amount_excluding_tax for each in adjustments)
    tax = tax_on(own, rate) + sum(each.tax_amount for each in adjustments)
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
