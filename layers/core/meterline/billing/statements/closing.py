"""Making statements. Each commits with its subscription, so two who try at once make one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from meterline.base.clock import SECOND
from meterline.base.errors import Conflict, Unavailable
from meterline.base.http.replies import MAX_REPLY_BYTES, json_text, size_in_reply
from meterline.base.storage import Store, Write
from meterline.base.storage.documents import Planned, commit, fits, put
from meterline.base.telemetry import count, log_failure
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
from meterline.billing.statements.blocks import BLOCKS, Blocks, Look, blocks_of
from meterline.billing.statements.readiness import check_not_deleting, check_ready
from meterline.billing.statements.recount import FINGERPRINTS, Claim, ClosedPeriod, Fingerprints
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
_KEPT_FINGERPRINTS = 5000


@dataclass(frozen=True)
class Step:
    statement: Statement | None
    subscription: Subscription
    adjusted_all: bool = True

    def has_more(self, until: int) -> bool:
        return bool(due_pieces(self.subscription, until)) or not self.adjusted_all


def close_now(store: Store, workspace: str, subscription_id: str, how: Close) -> Closed:
    zone, now = SUBSCRIPTIONS.get(store, workspace, subscription_id).value.timezone, store.clock.now()
    until = min(how.until.in_zone(zone, "until"), now) if how.until else now
    made: list[Statement] = []
    room, more, step = MAX_REPLY_BYTES // 3, True, None
    try:
        while more:
            step = next_step(store, workspace, subscription_id, until, alone=True, after=step)
            more = step.has_more(until)
            if step.statement:
                made.append(step.statement)
                room -= size_in_reply(json_text(step.statement))
            if room < 0 or len(made) == MAX_IN_REPLY or store.clock.now() > now + REQUEST_TIME:
                break
    except Unavailable:
        if not made:  # otherwise the caller has to learn of those
            raise
    return Closed(statements=made, has_more=more)


def next_step(
    store: Store, workspace: str, subscription_id: str, until: int, alone: bool, after: Step | None
) -> Step:
    """Closes the oldest period that has ended by `until`. `alone` allows bare adjustments."""
    # A backlog of periods needs one look at those before it, not one each.
    adjust = not (after and after.adjusted_all)
    return commit(store, lambda: _Closing(store, workspace, subscription_id).plan(until, adjust, alone))


def due_pieces(subscription: Subscription, until: int) -> list[Piece]:
    return [each for each in subscription.next_to_close if each.due <= until]


class _Closing:
    def __init__(self, store: Store, workspace: str, subscription_id: str) -> None:
        self._store, self._workspace = store, workspace
        self._stored = SUBSCRIPTIONS.get(store, workspace, subscription_id)
        self._subscription = self._stored.value

    def plan(self, until: int, adjust: bool, alone: bool) -> Planned[Step]:
        store, workspace, subscription = self._store, self._workspace, self._subscription
        pieces = due_pieces(subscription, until)
        if not (pieces or (adjust and alone and subscription.statements)):
            return Planned([], Step(None, subscription))
        contract = Contract.load(
            store, workspace, CUSTOMERS.get(store, workspace, subscription.customer_id).value
        )
        began = store.clock.now()
        check_ready(store, workspace, contract, subscription)
        rater = Rater(store, workspace, contract.customer.account.names, totals_of_any)
        closed_at = max(store.clock.now(), subscription.last_closed_at + 1)
        stored = FINGERPRINTS.find(store, workspace, subscription.id)
        kept = stored.value if stored else Fingerprints()
        blocks = blocks_of(store, workspace, subscription.id, kept) if adjust else Blocks()
        look = Look.at(rater, contract, subscription, blocks) if adjust else None
        closed, looked_at_all = (look.periods, look.is_last) if look else ([], True)
        pieces = pieces if looked_at_all else []
        name, billables = new_id("stm", closed_at), [contract.billable(subscription, each) for each in pieces]

        periods = {each.statement.id: each.billables for each in closed} | (
            {name: billables} if pieces else {}
        )
        before = recount.fingerprints_of(rater, periods)
        changed = {id: each for id, each in periods.items() if kept.by_statement.get(id) != before[id]}
        lines = recount.recounted(rater, changed)
        for id in changed.keys() - lines.keys():
            cause = f"has over {MAX_VALUES:,} distinct values of a product"
            if id == name:
                raise Conflict(f"The period that ends at {iso(pieces[0].due)} {cause}; cut it with apply_at")
            log_failure("A statement cannot be adjusted", Conflict(), statement=id, cause=cause)
            count(SubscriptionsNotClosed=1)
        adjustments, claims, waiting = _adjusting(closed, lines)

        check_not_deleting(store, workspace, contract, subscription, since=began)
        # An event that came meanwhile may be billed. Were it deleted, its month could look as before.
        steady = {} if rater.depends_on_others else recount.fingerprints_of(rater, changed)
        settled = {
            id: each
            for id, each in before.items()
            if id not in changed or (id in lines and id not in waiting and steady.get(id) == each)
        }
        others = {} if look and looked_at_all else kept.by_statement
        fingerprints = {id: each for id, each in others.items() if id not in periods} | settled
        blocks_version, writes = kept.blocks_version, list[Write]()
        if look:
            new_blocks, covered = look.after(settled, starts_again=bool(waiting))
            fingerprints = {id: each for id, each in fingerprints.items() if id not in covered}
            if new_blocks != blocks:  # the condition on the fingerprints covers them
                writes.append(
                    saved := replace(put(BLOCKS.key(workspace, subscription.id), new_blocks), condition=())
                )
                blocks_version = saved.item["version"]
        latest = dict(list(fingerprints.items())[-_KEPT_FINGERPRINTS:])
        if (new := Fingerprints(by_statement=latest, blocks_version=blocks_version)) != kept:
            writes.append(
                put(FINGERPRINTS.key(workspace, subscription.id), new, stored.version if stored else None)
            )

        writes += self._claiming(contract, [*claims, *recount.claims_of(billables)])
        adjusted_all = looked_at_all and not waiting
        if not (pieces or adjustments):
            unchanged = [self._stored.unchanged()] if writes else []
            return Planned([*writes, *unchanged], Step(None, subscription, adjusted_all))
        after = subscription.with_closed(pieces, closed_at, contract.customer.account.names)
        period_end = pieces[0].due if pieces else subscription.closed_until
        statement = _statement(name, after, contract, period_end, lines.get(name, []), adjustments)
        if not fits(statement):
            bare = [line.model_copy(update={"tiers": []}) for line in statement.lines]
            statement = statement.model_copy(update={"lines": bare})
        writes += [
            self._stored.replace(after),
            *repository.saving(store, workspace, statement, _definitions(billables)),
            *posting(workspace, [message("statement.closed", closed_at, statement_id=name)], closed_at),
        ]
        return Planned(writes, Step(statement, after, adjusted_all))

    def _claiming(self, contract: Contract, changes: Sequence[Claim]) -> list[Write]:
        """Two subscriptions that close the same time at once conflict here."""
        claims, stored = contract.claims.with_billed(self._subscription.id, changes), contract.stored_claims
        if claims == contract.claims:
            return []
        return [
            put(CLAIMS.key(self._workspace, contract.customer.id), claims, stored.version if stored else None)
        ]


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
    measuring = {
        "id",
        "created_at",
        "entity",
        "operation",
        "property",
        "expression",
        "type",
        "where",
        "allow_negative_values",
    }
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
