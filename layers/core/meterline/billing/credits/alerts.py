"""Announcing low and empty balances. Whatever may move a balance looks at it, and commits with the guard."""

from decimal import Decimal
from functools import reduce

from meterline.base.storage import Put, Write, put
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
    LimitNotes,
    Wallet,
    guard_key,
    wallet_key,
)
from meterline.billing.subscriptions.due import CREDITS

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

    def writes(
        self, balance: Balance | None = None, spend: LastSpend | None = None, limits: LimitNotes | None = None
    ) -> list[Write]:
        """With a balance to store, a spend, or new notes on limits. None at all if nothing has changed."""
        credits, old = self._credits, self._credits.guard
        workspace, customer_id = credits.workspace, credits.account.id
        writes: list[Write] = [*posting(workspace, self._messages, credits.now)]
        wallet = credits.wallet
        balances = {**credits.balances, **({balance.product_id: balance} if balance else {})}
        if balance or balances.keys() != wallet.balances.keys():
            wallet = Wallet(balances=balances, written_at=max(credits.now, wallet.written_at + 1))
            writes.append(put(wallet_key(workspace, customer_id), wallet, credits.wallet_version))
        limits = limits or old.limits
        guard = Guard(
            wallet_at=wallet.written_at,
            last_spend=spend or old.last_spend,
            announced=self._announced,
            aggregator_ids=tuple(sorted(credits.aggregators)),
            event_types=tuple(credits.event_types),
            empty_series=credits.empty_series(
                [*credits.event_types, *(limits.event_types if limits else ())], spend
            ),
            limits=None if limits == LimitNotes() else limits,
        )
        if guard.next_look not in (old.next_look, LATEST):
            writes.append(CREDITS.reminding(workspace, customer_id, guard.next_look))
        return [*writes, guarded(credits, guard)] if writes or guard != old else []


def guarded(credits: Credits, guard: Guard) -> Put:
    key = guard_key(credits.workspace, credits.account.id)
    return put(key, guard, credits.guard_version)


def _level(balance: Balance, credits: Decimal, next_look: int) -> Announced:
    threshold = balance.low_count_threshold
    return Announced(
        low=threshold is not None and credits <= threshold, zero=credits <= 0, next_look=next_look
    )
