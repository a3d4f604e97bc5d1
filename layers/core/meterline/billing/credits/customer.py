"""Reading all of a customer's credits as they stood at one point, in two round trips."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator

from meterline.base.clock import MINUTE
from meterline.base.errors import NotFound, quoted
from meterline.base.storage import Key, Store
from meterline.base.storage.read_ahead import ReadAhead
from meterline.base.values.calendar import Span
from meterline.base.values.ids import fingerprint
from meterline.billing.credits.allowances import Allowances, allowances_of, credit_products, overage_spans
from meterline.billing.credits.draws import Draws, terms_of
from meterline.billing.credits.dropped import dropped_spans
from meterline.billing.credits.grants import Grants
from meterline.billing.credits.standing import Standing
from meterline.billing.credits.stored import (
    GUARDS,
    PAST_ALLOWANCES,
    WALLETS,
    Balance,
    Guard,
    LastSpend,
    Wallet,
    guard_key,
    past_key,
    wallet_key,
)
from meterline.billing.products.credit_products import manual_draws
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.products.schema import Product
from meterline.billing.subscriptions.repository import of_customer
from meterline.billing.subscriptions.stored import SUBSCRIPTIONS, Subscription
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.customers.accounts import Account
from meterline.metering.customers.repository import CUSTOMERS
from meterline.metering.rollup.repairs import SEALS, is_sealed
from meterline.metering.series import Series
from meterline.metering.series.checked_reads import VERIFIED_FOR, Torn
from meterline.metering.series.snapshot import Snapshot
from meterline.metering.series.sums import sums_key
from meterline.metering.series.tail import Tail
from meterline.metering.series.tallies import Head
from meterline.metering.series.whole_reads import check_whole, read_snapshots


def first_keys(workspace: str, customer_id: str) -> list[Key]:
    own = [wallet_key(workspace, customer_id), guard_key(workspace, customer_id)]
    return [CUSTOMERS.key(workspace, customer_id), *own, *SEALS]


def new_balance(product: Product, starts_at: int | None, created_at: str) -> Balance:
    return Balance(
        product_id=product.id,
        name=product.name,
        low_count_threshold=product.low_credits_threshold,
        starts_at=starts_at,
        created_at=created_at,
        updated_at=created_at,
    )


def _fingerprint(series: Series) -> str:
    return fingerprint(series.pk, length=8)


class Credits:
    """The guard is read before any usage, so a spend that this has not seen has changed the guard since."""

    def __init__(
        self,
        store: Store,
        workspace: str,
        account: Account,
        as_if: list[Subscription] | None = None,
        also: Callable[["Credits"], Iterable[Key]] = lambda _: (),
    ) -> None:
        """`as_if` takes the place of the stored subscriptions. `also` names more to read ahead."""
        self.store = store = store if isinstance(store, ReadAhead) else ReadAhead(store)
        self.workspace, self.account = workspace, account
        found = store.get_many(first_keys(workspace, account.id))
        self.now = store.clock.now()
        if not (account.registered and (customer := CUSTOMERS.find(store, workspace, account.id))):
            raise NotFound(f"There is no customer with the id or external id {quoted(account.id)}")
        self.customer, self.is_sealed = customer.value, is_sealed(store) is not False
        wallet = found.get(wallet_key(workspace, account.id))
        guard = found.get(guard_key(workspace, account.id))
        self.wallet = WALLETS.parse(wallet).value if wallet else Wallet()
        self.guard = GUARDS.parse(guard).value if guard else Guard()
        self.wallet_version = wallet["version"] if wallet else None
        self.guard_version = guard["version"] if guard else None
        # Half of a transaction, unless it is old: then a restore has left them so.
        recent = max(self.wallet.written_at, self.guard.wallet_at) + VERIFIED_FOR > self.now
        if self.guard.wallet_at != self.wallet.written_at and recent:
            raise Torn
        store.read_ahead([*self._likely_keys(), *also(self)])
        self.subscriptions = of_customer(store, workspace, self.customer)
        # After the customer, so that they have every subscription that it no longer lists.
        past_keys = list(map(self._past_key, self.wallet.balances))
        self._past = store.get_many(past_keys)
        # One that is being deleted has left its allowances behind, perhaps after those were read.
        if len(self.subscriptions) < len(self.customer.subscription_ids) and self.has_changed(*past_keys):
            raise Torn
        self.subscriptions = self.subscriptions if as_if is None else as_if
        self._allowances: dict[str, list[Allowances]] = defaultdict(list)
        for subscription in self.subscriptions:
            for allowances in allowances_of(subscription):
                self._allowances[allowances.product_id].append(allowances)
        self.products: dict[str, Product] = {}
        self.balances = self._balances()
        self.aggregators: dict[str, Aggregator] = {}
        self._draws: dict[tuple[str, int, bool], Draws] = {}
        self._snapshots: dict[Series, Snapshot] = {}
        self._read_usage(self.products.values())
        self._check_last_spend()

    @property
    def zone(self) -> str:
        return self.customer.timezone or "UTC"

    @property
    def event_types(self) -> list[str]:
        drawing = (*self.aggregators.values(), *map(manual_draws, self.products.values()))
        return sorted({each.entity for each in drawing})

    def series(self, event_types: Iterable[str]) -> list[Series]:
        return [Series(self.workspace, each, name) for each in event_types for name in self.account.names]

    def usage_keys(self, event_types: Iterable[str], sums_of: Collection[str] = ()) -> Iterator[Key]:
        for series in self.series(event_types):
            yield series.head_key
            if _fingerprint(series) not in self.guard.empty_series:
                yield from (series.tail_key, *(sums_key(series, each) for each in sums_of))

    def snapshots(self, event_types: Collection[str]) -> list[Snapshot]:
        if unread := [each for each in self.series(event_types) if each not in self._snapshots]:
            found = self.store.get_many(self.usage_keys({each.event_type for each in unread}))
            empty = {
                each
                for each in unread
                if each.head_key not in found and _fingerprint(each) in self.guard.empty_series
            }
            read = read_snapshots(self.store, (each for each in unread if each not in empty))
            read += (Snapshot(self.store, each, Head(), Tail(each)) for each in empty)
            for event_type in event_types:
                check_whole([each for each in read if each.series.event_type == event_type])
            self._snapshots |= {each.series: each for each in read}
        return [self._snapshots[each] for each in self.series(event_types)]

    def empty_series(self, event_types: Iterable[str], spend: LastSpend | None) -> tuple[str, ...]:
        """For the next guard."""
        spent_in = spend and Series(self.workspace, spend.event_type, spend.name)

        def is_empty(series: Series) -> bool:
            known = self._snapshots.get(series)
            return not known.head.version if known else _fingerprint(series) in self.guard.empty_series

        series = self.series(sorted(set(event_types)))
        return tuple(_fingerprint(each) for each in series if each != spent_in and is_empty(each))

    def balance(self, product_id: str) -> Balance:
        if product_id not in self.balances:
            raise NotFound(f"The customer has no balance of the credit product {quoted(product_id)}")
        return self.balances[product_id]

    def add_product(self, product: Product) -> None:
        self.products[product.id] = product
        self._read_usage([product])

    def grants_of(self, balance: Balance) -> Grants:
        live = {each.id for each in self.subscriptions}
        stored = [each for each in balance.grants if each.subscription_id not in live]
        allowances = list(self._allowances.get(balance.product_id, ()))
        if item := self._past.get(self._past_key(balance.product_id)):
            in_wallet = defaultdict(list)
            for grant in stored:
                in_wallet[grant.subscription_id].append(grant.effective_at)
            for each in PAST_ALLOWANCES.parse(item).value.allowances:
                if each.subscription_id not in live:
                    allowances += each.without(in_wallet[each.subscription_id])
        return Grants(stored, allowances)

    def standing(self, balance: Balance, reaching: int = 0, saved_sums: bool = True) -> Standing:
        """With the allowances up to now, to its latest event, and to `reaching`."""
        product, grants = self.products[balance.product_id], self.grants_of(balance)
        starts_at = grants.first_at if balance.starts_at is None else balance.starts_at
        if not (draws := self._draws.get(name := (product.id, starts_at, saved_sums))):
            terms, saved_as = (
                list(terms_of(product, self.aggregators, starts_at)),
                product.id if saved_sums else None,
            )
            draws = self._draws[name] = Draws(terms, self.snapshots(self.event_types), saved_as)
        horizon = max(self.now, reaching, draws.last_at)
        overage = [
            *balance.overage,
            *(one for each in self.subscriptions for one in overage_spans(each, product.id)),
        ]
        return Standing(balance, starts_at, grants, draws, self.now, horizon, self.dropped(balance), overage)

    def dropped(self, balance: Balance) -> list[Span]:
        return dropped_spans(balance, self.grants_of(balance), self.subscriptions, self.products)

    def has_changed(self, *also: Key) -> bool:
        keys = [guard_key(self.workspace, self.account.id), *also]
        return self.store.afresh().get_many(keys) != self.store.get_many(keys)

    def _past_key(self, product_id: str) -> Key:
        return past_key(self.workspace, self.account.id, product_id)

    def _likely_keys(self) -> Iterator[Key]:
        workspace, products = self.workspace, {*self.wallet.balances, *self.guard.announced}
        yield from (SUBSCRIPTIONS.key(workspace, each) for each in self.customer.subscription_ids)
        yield from map(self._past_key, self.wallet.balances)
        yield from (PRODUCTS.key(workspace, each) for each in products)
        yield from (AGGREGATORS.key(workspace, each) for each in self.guard.aggregator_ids)
        yield from self.usage_keys(self.guard.event_types, products)
        if spent_in := self._last_spent_in():
            yield spent_in.tail_key

    def _balances(self) -> dict[str, Balance]:
        """A subscription to a credit product opens a balance. The next write of the guard stores it."""
        implied = [(name, each.created_at) for each in self.subscriptions for name in credit_products(each)]
        found = PRODUCTS.find_many(self.store, self.workspace, {*self.wallet.balances, *dict(implied)})
        self.products |= {name: each.value for name, each in found.items()}
        balances = dict(self.wallet.balances)
        for name, created_at in implied:
            balances.setdefault(name, new_balance(self.products[name], None, created_at))
        return balances

    def _read_usage(self, added: Iterable[Product]) -> None:
        names = (name for product in added for name in product.drawing)
        found = AGGREGATORS.find_many(self.store, self.workspace, names)
        self.aggregators |= {name: each.value for name, each in found.items()}
        self.snapshots(self.event_types)

    def _last_spent_in(self) -> Series | None:
        """While its transaction may not all show."""
        last = self.guard.last_spend
        if not (last and last.at + VERIFIED_FOR > self.now and self.is_sealed):
            return None
        return Series(self.workspace, last.event_type, last.name)

    def _check_last_spend(self) -> None:
        """Each spend does this for the one before, whatever it reads itself. So all earlier ones show too."""
        if (series := self._last_spent_in()) and (last := self.guard.last_spend):
            tail = Tail.of(series, self.store.get(series.tail_key))
            if (tail.commit, len(tail.rows)) < (last.commit, last.rows):
                raise Torn
            # Not for long, as a bulk delete can erase a past version and leave no note.
            if last.past and last.at + MINUTE > self.now and not self.store.get_many(last.past):
                raise Torn
