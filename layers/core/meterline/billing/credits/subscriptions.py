"""What making, changing and deleting a subscription means for its customer's balances."""

from collections import Counter
from collections.abc import Iterable
from functools import partial

from meterline.base.clock import DAY, MINUTE
from meterline.base.errors import Invalid
from meterline.base.storage import Planned, Store, Write, commit, put
from meterline.base.values.calendar import joined
from meterline.billing.credits.alerts import Alerts
from meterline.billing.credits.allowances import Allowances, allowances_of, credit_products, overage_spans
from meterline.billing.credits.balances import on_credits
from meterline.billing.credits.customer import Credits
from meterline.billing.credits.stored import PAST_ALLOWANCES, PastAllowances, guard_key, past_key
from meterline.billing.subscriptions.due import CREDITS
from meterline.billing.subscriptions.repository import saved_by
from meterline.billing.subscriptions.schema import SubscriptionReply
from meterline.billing.subscriptions.stored import Subscription

MAX_OF_PRODUCT = 25_000
MAX_OF_CUSTOMER = 100_000
"""Allowances, as a spend may replay them all."""
MAX_TERMS = 2000
MAX_BALANCES = 100
"""These two keep what a deletion stores within an item."""

_COUNTED_AHEAD = 3653 * DAY
_MAX_IN_WALLET = 500


def within_allowances(
    store: Store, workspace: str, plan: Planned[SubscriptionReply]
) -> Planned[SubscriptionReply]:
    """Refuses a subscription, or a change to one, that takes its customer past a limit or further past it."""
    if credit_products(subscription := saved_by(plan)):
        on_credits(store, workspace, subscription.customer_id, _check, subscription)
    return plan


def _check(credits: Credits, subscription: Subscription) -> None:
    products = credit_products(subscription)
    if len(credits.balances) < len({*credits.balances, *products}) > MAX_BALANCES:
        raise Invalid("products", f"would give the customer more than {MAX_BALANCES} balances")
    old = [each for balance in credits.balances.values() for each in credits.grants_of(balance).allowances]
    new = [*(each for each in old if each.subscription_id != subscription.id), *allowances_of(subscription)]
    before, after = (_periods(each, credits.now + _COUNTED_AHEAD) for each in (old, new))
    terms_before, terms = (Counter(each.product_id for each in some) for some in (old, new))
    advice = "in its past and the next ten years; start later, end sooner, or use longer periods"
    for name in products:
        if before[name] < after[name] > MAX_OF_PRODUCT:
            cause = f"would give the customer more than {MAX_OF_PRODUCT:,} allowances of {name}"
            raise Invalid("products", f"{cause} {advice}")
        if terms_before[name] < terms[name] > MAX_TERMS:
            cause = f"would give the customer more than {MAX_TERMS:,} sets of terms for {name}"
            raise Invalid("products", f"{cause}, with those of deleted subscriptions; use another product")
    if before.total() < after.total() > MAX_OF_CUSTOMER:
        raise Invalid(
            "products", f"would give the customer more than {MAX_OF_CUSTOMER:,} allowances {advice}"
        )


def _periods(allowances: Iterable[Allowances], until: int) -> Counter[str]:
    periods: Counter[str] = Counter()
    for each in allowances:
        periods[each.product_id] += each.begun_by(until)
    return periods


def keep_allowances(store: Store, workspace: str, subscription: Subscription) -> None:
    """Before it is deleted: what it has granted stays, and ends now. Until then what is kept is unused."""
    customer = subscription.customer_id
    for product_id in credit_products(subscription):
        commit(store, partial(on_credits, store, workspace, customer, _keeping, subscription, product_id))
    # It may also be what shows that the customer has moved on from a credit product.
    while store.get(guard_key(workspace, customer)) and commit(
        store, partial(on_credits, store, workspace, customer, _noting_drops)
    ):
        pass


def _noting_drops(credits: Credits) -> Planned[bool]:
    """For one balance that has any to note, if there is one."""
    for balance in credits.balances.values():
        drops = {each.start for each in credits.dropped(balance) if each.start <= credits.now}
        if drops.difference(balance.dropped_at):
            noted = balance.model_copy(update={"dropped_at": tuple(sorted(drops.union(balance.dropped_at)))})
            return Planned(Alerts(credits).writes(noted), True)
    return Planned([], False)


def _keeping(credits: Credits, subscription: Subscription, product_id: str) -> Planned[None]:
    """Format 2 reads only the wallet, so a few go there one by one. Of more, their terms are kept instead."""
    workspace, balance, now = credits.workspace, credits.balance(product_id), credits.now
    ending = [each for each in allowances_of(subscription, now) if each.product_id == product_id]
    item = credits.store.get(key := past_key(workspace, subscription.customer_id, product_id))
    stored = PAST_ALLOWANCES.parse(item).value.allowances if item else ()
    past = [each for each in stored if each.subscription_id != subscription.id]
    grants = [each for each in balance.grants if each.subscription_id != subscription.id]
    in_wallet = sum(len(each.grants) for each in credits.balances.values())
    # A grant that rolls over does not show when the product was held.
    rolls_over = any(each.lasts_days for each in ending)
    if not rolls_over and in_wallet + sum(len(each.numbers) for each in ending) <= _MAX_IN_WALLET:
        grants += [grant for each in ending for grant in each.grants(0, len(each.numbers))]
    else:
        past += ending
    overage = joined([*balance.overage, *overage_spans(subscription, product_id, only_billed=True)])
    writes: list[Write] = [
        *Alerts(credits).writes(
            balance.model_copy(update={"grants": tuple(grants), "overage": tuple(overage)})
        ),
        CREDITS.reminding(workspace, subscription.customer_id, now + MINUTE),
    ]
    if tuple(past) != stored:
        writes.append(put(key, PastAllowances(allowances=tuple(past)), item["version"] if item else None))
    return Planned(writes, None)
