"""Settling the terms on which a subscription buys its products."""

from collections.abc import Collection, Sequence

from meterline.base.errors import Invalid, quoted
from meterline.base.storage import Put, Store, Stored, Write
from meterline.base.values.changes import echoes
from meterline.base.values.currencies import DEFAULT_CURRENCY
from meterline.billing.prices.periods import Interval
from meterline.billing.prices.tariffs import Rate, Tariff
from meterline.billing.products.credit_products import using
from meterline.billing.products.repository import PRODUCTS
from meterline.billing.products.schema import Offer, Product, check_prices
from meterline.billing.products.subscribers import Subscriber
from meterline.billing.subscriptions.amendments import Measures
from meterline.billing.subscriptions.limits import Limit, aggregator_ids, holding_aggregators, limiting_key
from meterline.billing.subscriptions.overall import Discount
from meterline.billing.subscriptions.schema import ItemFields
from meterline.billing.subscriptions.stored import Subscription
from meterline.billing.subscriptions.timeline import SubscriptionItem
from meterline.metering.aggregators import Aggregator
from meterline.metering.aggregators.repository import AGGREGATORS
from meterline.metering.aggregators.uses import MeterChanges


class Terms:
    """Turns the products that a client lists into items, and remembers what it relied on."""

    def __init__(
        self, store: Store, workspace: str, given: Sequence[ItemFields], whole: bool = False
    ) -> None:
        """Terms that are `whole`, as a plan's are, take nothing from those that a product has had."""
        self._store, self._workspace, self._given, self._whole = store, workspace, given, whole
        self._products = PRODUCTS.find_many(store, workspace, (each.id for each in given))
        for index, each in enumerate(given):
            if each.id not in self._products:
                raise Invalid(f"products.{index}.id", f"there is no product {quoted(each.id)}")
        self._used: list[Stored[Product]] = []
        self._pinning: set[str] = set()
        self._aggregators: dict[str, Stored[Aggregator]] = {}
        self._meters = MeterChanges(store, workspace)

    def currency(self, of_customer: str | None, asked: str | None) -> str:
        if of_customer and asked not in (None, of_customer):
            raise Invalid("currency", f"{asked} differs from the customer's currency, {of_customer}")
        offered = {offer.currency for each in self._products.values() for offer in each.value.offers}
        if not (of_customer or asked) and len(offered) > 1:
            raise Invalid(
                "currency", f"is required, as the products have prices in {', '.join(sorted(offered))}"
            )
        return of_customer or asked or min(offered, default=DEFAULT_CURRENCY)

    def _item(self, index: int, currency: str, present: SubscriptionItem | None) -> SubscriptionItem:
        """The prices of the product's present item stay, unless new ones are asked for."""
        fields, path, held = self._given[index], f"products.{index}", None if self._whole else present
        product = self._products[fields.id].value
        if held and fields.refresh_prices:
            fields = fields.beside(held.given)
            if fields.max_amount is not None and (fields.min_amount or 0) > fields.max_amount:
                raise Invalid(f"{path}.min_amount", "would be above max_amount; give both")
        interval = fields.payment_interval or (held.interval if held else None)
        aggregator, bounds = self._aggregator(product), fields.bounds
        keeps_copy = held and not held.given.prices and interval and interval.length == held.interval.length
        if fields.refresh_prices and fields.prices and not (held and held.given.prices == fields.prices):
            raise Invalid(f"{path}.refresh_prices", "cannot be given with new prices; leave one of them out")
        if fields.prices and not fields.refresh_prices:
            check_prices(fields.prices, aggregator, f"{path}.prices")
            tariff, interval = (
                Tariff(rates=(Rate(prices=fields.prices),), bounds=bounds),
                interval or Interval(),
            )
        elif held and keeps_copy and not fields.refresh_prices:
            tariff, interval = Tariff(rates=held.tariff.rates, bounds=bounds), held.interval
        else:
            offer = _offer(product, currency, interval, path)
            tariff, interval = Tariff(rates=offer.tariff.rates, bounds=bounds), offer.interval
        if present and interval.length == present.interval.length:
            interval = present.interval
        settled = {"payment_interval": interval, "prices": None if fields.refresh_prices else fields.prices}
        credit_count = fields.credit_count or (held.given.credit_count if held else None)
        if bool(credit_count) != (product.type == "credit"):
            cause = "applies only to a credit product" if credit_count else "is required for a credit product"
            raise Invalid(f"{path}.credit_count", cause)
        for name in ("overage_prices", "credits_expiration_in_days"):
            if getattr(fields, name) and not credit_count:
                raise Invalid(f"{path}.{name}", "applies only to a credit product; remove it")
        asks_advance = (fields.payment_schedule or (held and held.given.payment_schedule)) == "start"
        kept = {"credit_count": credit_count, "payment_schedule": "start" if asks_advance else None}
        item = SubscriptionItem(
            given=fields.terms.model_copy(update=settled | kept),
            in_advance=asks_advance and not (aggregator and aggregator.type == "metered"),
            name=product.name,
            type=product.type,
            aggregator_id=product.aggregator_id,
            interval=interval,
            tariff=tariff,
        )
        if present and present.has_terms_of(item):
            return present
        if product.status == "archived" and not present:
            raise Invalid(f"{path}.id", "is archived, so it cannot be sold")
        if fields.calculation_method and not (aggregator and aggregator.type == "licensed"):
            raise Invalid(f"{path}.calculation_method", "applies only to seats; remove it")
        tariff.check(f"{path}.")
        if aggregator:
            self._meters.pin(aggregator, product.id, tariff.slices)
            self._pinning.update([product.id] if tariff.slices else [])
        self._used.append(self._products[fields.id])
        return item

    def items(
        self, currency: str, held: Sequence[SubscriptionItem] = (), known: Sequence[SubscriptionItem] = ()
    ) -> list[SubscriptionItem]:
        """`known` are the items whose rates a `GET` may have shown."""
        by_product = {each.product_id: each for each in held}
        items = [
            self._item(index, currency, by_product.get(each.id)) for index, each in enumerate(self._given)
        ]
        for index, (fields, item) in enumerate(zip(self._given, items, strict=True)):
            shown = (each.tariff.rates for each in (item, *known) if each.product_id == fields.id)
            if fields.rates is not None and not any(echoes(fields.rates, each) for each in shown):
                cause = "is read-only, and is not what the subscription has now"
                raise Invalid(f"products.{index}.rates", f"{cause}; give prices or refresh_prices instead")
        return items

    def measures(self, items: Sequence[SubscriptionItem]) -> Measures:
        """For these items, which must include those that it has made."""
        names = {each.product_id for each in items if each.given.credit_count}
        credit_products = PRODUCTS.find_many(self._store, self._workspace, names) if names else {}
        return Measures(
            metered=[name for name, each in self._aggregators.items() if each.value.type == "metered"],
            drawing={name: each.value.drawing for name, each in credit_products.items()},
        )

    def _aggregator(self, product: Product) -> Aggregator | None:
        if not (name := product.aggregator_id):
            return None
        if name not in self._aggregators:
            self._aggregators[name] = AGGREGATORS.get(self._store, self._workspace, name)
        return self._aggregators[name].value

    def holding_products(self, known: Collection[str] = ()) -> list[Write]:
        """Rewriting a product fails a deletion of it, or of its meters, that has not seen this.

        One that is `known` cannot be deleted. It is only checked, so that a migration is in nobody's way.
        """
        return [
            each.unchanged()
            if each.value.id in known and each.value.id not in self._pinning
            else each.replace(each.value)
            for each in self._used
        ]

    def writes(
        self, subscription: Subscription, limits: Sequence[Limit], old: Subscription | None = None
    ) -> list[Write]:
        """`limits` are those that the request gives."""
        store, workspace = self._store, self._workspace
        subscriber = Subscriber(subscription.customer_id, subscription.id)
        known = aggregator_ids(old.limits_from(store.clock.now()) if old else ())
        limited = {each.key: each for each in holding_aggregators(store, workspace, limits, known)}
        return [
            *self.holding_products(old.product_ids if old else ()),
            *(Put(subscriber.key(workspace, each.value.id), {}) for each in self._used),
            *(using(workspace, each.value.id) for each in self._used if each.value.type == "credit"),
            *(each.unchanged() for each in self._aggregators.values() if each.key not in limited),
            *limited.values(),
            *(Put(limiting_key(workspace, each.sk, subscription.id), {}) for each in limited),
            *self._meters.writes(),
        ]


def check_discounts(store: Store, workspace: str, discounts: Sequence[Discount]) -> None:
    names = {name for each in discounts for name in each.product_ids}
    found = PRODUCTS.find_many(store, workspace, names) if names else {}
    for index, each in enumerate(discounts):
        for place, name in enumerate(each.product_ids):
            if name not in found:
                raise Invalid(f"discounts.{index}.product_ids.{place}", f"there is no product {quoted(name)}")


def _offer(product: Product, currency: str, interval: Interval | None, path: str) -> Offer:
    if not product.offers:
        raise Invalid(f"{path}.prices", "is required, as the product has no price configuration")
    if not (offers := [each for each in product.offers if each.currency == currency]):
        priced_in = ", ".join(sorted({each.currency for each in product.offers}))
        cause = f"is priced in {priced_in}, but is to be sold in {currency}"
        raise Invalid(f"{path}.id", f"{cause}; add a price configuration in {currency}, or give prices")
    fitting = [each for each in offers if interval is None or each.interval.length == interval.length]
    if len(fitting) != 1:
        raise Invalid(
            f"{path}.payment_interval", f"must be one of: {', '.join(str(each.interval) for each in offers)}"
        )
    return fitting[0]
