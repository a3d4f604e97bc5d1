"""Announcing low and empty balances. Whatever may move a balance looks at it, and commits with the guard."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from decimal import Decimal
from functools import partial, reduce

from meterline.base.clock import MINUTE, SECOND
from meterline.base.errors import NotFound, Unavailable
from meterline.base.storage import Store, Write, commit, put
from meterline.base.telemetry import log_failure
from meterline.base.values.instants import LATEST
from meterline.base.values.numbers import EXACT, ZERO
from meterline.base.webhooks.outbox import Message, MessageType, message, posting
from meterline.billing.credits.burn_down import Outcome
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.schema import shown
from meterline.billing.credits.standing import Standing
from meterline.billing.credits.stored import (
    Announced,
    Balance,
    Guard,
    LastSpend,
    Wallet,
    guard_key,
    wallet_key,
)
from meterline.billing.subscriptions.due import CREDITS
from meterline.metering.customers.accounts import Account, accounts_of
from meterline.metering.meters.registry import Registry
from meterline.metering.rollup.budget import Budget
from meterline.metering.rollup.changes import Change
from meterline.metering.series.whole_reads import until_whole

LOOK_TIME = 2 * SECOND
"""For one customer's balances where there is no budget, before they are left to the schedule."""

_EDGES_LOOKED_AT = 2


class Alerts:
    def __init__(self, credits: Credits) -> None:
        self._credits = credits
        self._announced = dict(credits.guard.announced)
        self._messages: list[Message] = []

    def look_at(self, standing: Standing) -> None:
        if not self._credits.is_sealed:  # usage is being rebuilt
            return
        balance = standing.balance
        granted = (each.credit_count for each in standing.grants if each.effective_at <= standing.now)
        # A balance that has never been above a mark has not crossed it.
        before = self._announced.get(balance.product_id) or _level(
            balance, reduce(EXACT.add, granted, ZERO), 0
        )
        self._announced[balance.product_id] = before
        # A grant that has begun or expired since the last look may have taken it over a mark and back.
        passed = sorted(each for each in standing.drawn if 0 < before.next_look <= each <= standing.now)
        for edge in passed[-_EDGES_LOOKED_AT:]:
            # So may usage just before it, if the look at that was put off.
            self._judge(standing, edge - 1, standing.replay(standing.drawn).outcome(edge - 1, edge))
            self._judge(standing, edge, standing.at(edge))
        self._judge(standing, None, standing.current)

    def _judge(self, standing: Standing, at: int | None, outcome: Outcome) -> None:
        balance = standing.balance
        before = self._announced[balance.product_id]
        now = self._announced[balance.product_id] = _level(balance, outcome.balance, standing.next_edge)
        crossed: dict[MessageType, bool] = {
            "credit.low_balance": now.low and not before.low,
            "credit.balance_at_zero": now.zero and not before.zero,
        }
        for kind in (kind for kind, is_news in crossed.items() if is_news):
            data = shown(self._credits.customer, standing, at).model_dump(exclude={"grants"})
            self._messages.append(message(kind, standing.now, data=data))

    def writes(self, balance: Balance | None = None, spend: LastSpend | None = None) -> list[Write]:
        """With a balance to store, or a spend. None at all if nothing has changed."""
        credits, old = self._credits, self._credits.guard
        workspace, customer_id = credits.workspace, credits.account.id
        writes: list[Write] = [*posting(workspace, self._messages, credits.now)]
        wallet = credits.wallet
        balances = {**credits.balances, **({balance.product_id: balance} if balance else {})}
        if balance or balances.keys() != wallet.balances.keys():
            wallet = Wallet(balances=balances, written_at=max(credits.now, wallet.written_at + 1))
            writes.append(put(wallet_key(workspace, customer_id), wallet, credits.wallet_version))
        if (look := next_look(self._announced)) not in (next_look(old.announced), LATEST):
            writes.append(CREDITS.reminding(workspace, customer_id, look))
        guard = Guard(
            wallet_at=wallet.written_at,
            last_spend=spend or old.last_spend,
            announced=self._announced,
            aggregator_ids=tuple(sorted(credits.aggregators)),
            event_types=tuple(credits.event_types),
        )
        return [*writes, guarded(credits, guard)] if writes or guard != old else []


def next_look(announced: Mapping[str, Announced]) -> int:
    return min((each.next_look for each in announced.values()), default=LATEST)


def guarded(credits: Credits, guard: Guard) -> Write:
    key = guard_key(credits.workspace, credits.account.id)
    return put(key, guard, credits.guard_version)


def _level(balance: Balance, credits: Decimal, next_look: int) -> Announced:
    threshold = balance.low_count_threshold
    return Announced(
        low=threshold is not None and credits <= threshold, zero=credits <= 0, next_look=next_look
    )


def review(store: Store, workspace: str, account: Account) -> None:
    """Looks again after each commit, as usage that it has not seen may have undone what it has noted."""

    def plan() -> tuple[list[Write], bool]:
        credits = Credits(store, workspace, account)
        alerts = Alerts(credits)
        for standing in map(credits.standing, credits.balances.values()):
            alerts.look_at(standing)
            standing.draws.renew()
        return (writes := alerts.writes()), bool(writes)

    with suppress(NotFound):  # the customer has been deleted
        while commit(store, partial(until_whole, store, plan)):
            pass


def after_counting(
    store: Store, registry: Registry, changes: Sequence[Change], budget: Budget | None = None
) -> None:
    """Counting does not depend on it. Of two commits that cross a mark between them, the later sees both."""
    names = {series.customer for each in changes if not each.event.replayed for series, _ in each.rows}
    if not (registry.value.drawn_on and names):
        return
    for account in set(accounts_of(store, registry.workspace, names).values()):
        if account.registered and not _looked_at(store, registry.workspace, account, budget):
            now = store.clock.now()  # a minute's batches leave one reminder between them
            store.write(CREDITS.reminding(registry.workspace, account.id, now - now % MINUTE))


def _looked_at(store: Store, workspace: str, account: Account, budget: Budget | None) -> bool:
    if budget and not budget.has_time:
        return False
    try:
        with budget.spending() if budget else nullcontext():
            review(budget.limiting(store) if budget else store.within(LOOK_TIME), workspace, account)
    except Unavailable:
        return False
    except Exception as error:
        log_failure("A balance could not be looked at", error, customer=account.id)
        return False
    return True
