"""Keeping each event type's meters in step with its aggregators and with the products that price them."""

from collections.abc import Collection, Iterable

from meterline.base.errors import NotFound, quoted
from meterline.base.storage import ABSENT, Check, Documents, Store, Stored, Write, put
from meterline.base.storage.formats import wait_for_latest_format
from meterline.base.values.fields import Model
from meterline.metering.aggregators import Aggregator, Slice
from meterline.metering.meters import Meter
from meterline.metering.meters.builds import BUILDS, Build, new_build
from meterline.metering.meters.registry import MAX_METERS, EventType, Registry, TooManyMeters
from meterline.metering.meters.shared_filters import SharesFilters


class ProductUse(Model):
    current: tuple[Slice, ...] = ()
    pinned: tuple[Slice, ...] = ()
    """Needed by subscriptions, which keep the prices that they began with."""
    draws: bool = False
    """Whether it is a credit product."""


class Uses(SharesFilters):
    products: dict[str, ProductUse] = {}
    is_limited: bool = False
    """True for good once a limit has counted its events."""

    @property
    def is_empty(self) -> bool:
        return not (self.products or self.is_limited)

    @property
    def draws(self) -> bool:
        return any(each.draws for each in self.products.values())

    @property
    def slices(self) -> list[Slice]:
        return [each for use in self.products.values() for each in (*use.current, *use.pinned)]


_USES = Documents("aggregator use", Uses, often_read=True)


def group_of(store: Store, workspace: str, aggregator: Aggregator, group_id: str) -> Slice | None:
    stored = _USES.find(store, workspace, aggregator.id)
    return next((each for each in stored.value.slices if each.group_id == group_id), None) if stored else None


def group_meter(store: Store, workspace: str, aggregator: Aggregator, group_id: str) -> Meter:
    if group := group_of(store, workspace, aggregator, group_id):
        return aggregator.meter_of(group)
    raise NotFound(f"No product on this aggregator has the price group {quoted(group_id)}")


class MeterChanges:
    """Collects changes, and gives the writes that make them part of the caller's transaction."""

    def __init__(self, store: Store, workspace: str) -> None:
        self._store = store
        self._workspace = workspace
        self._stored: dict[str, Stored[Uses] | None] = {}
        self._uses: dict[str, Uses] = {}
        self._registries: dict[str, Registry] = {}
        self._event_types: dict[str, EventType] = {}
        self._jobs: dict[str, Build] = {}

    def uses(self, aggregator_id: str) -> Uses:
        if aggregator_id not in self._uses:
            stored = self._stored[aggregator_id] = _USES.find(self._store, self._workspace, aggregator_id)
            self._uses[aggregator_id] = stored.value if stored else Uses()
        return self._uses[aggregator_id]

    def measure(self, aggregator: Aggregator) -> bool:
        """See to the aggregator's meters. Returns whether any has yet to be built."""
        meters = [aggregator.meter, *map(aggregator.meter_of, self.uses(aggregator.id).slices)]
        if aggregator.meter.is_unique_count or aggregator.meter.expression:
            wait_for_latest_format(self._store, "Unique counts and expressions")
        return self._set(aggregator, [each.kept for each in meters]).is_building(aggregator.id)

    def release(self, aggregator: Aggregator) -> None:
        self._set(aggregator, None)

    def sell(self, aggregator: Aggregator, product_id: str, slices: Iterable[Slice] | None) -> None:
        """Set what a product's catalogue prices need. None means that the product is gone."""
        products = dict(self.uses(aggregator.id).products)
        old = products.pop(product_id, ProductUse())
        if slices is not None:
            products[product_id] = ProductUse(current=tuple(slices), pinned=old.pinned)
        self._change(aggregator, products=products)

    def draw(self, aggregator: Aggregator, product_id: str, draws: bool) -> None:
        """Set whether it draws on a credit product."""
        others = {name: use for name, use in self.uses(aggregator.id).products.items() if name != product_id}
        self._change(aggregator, products=others | ({product_id: ProductUse(draws=True)} if draws else {}))

    def limit(self, aggregator: Aggregator) -> None:
        """Have the rollup look at a customer's limits after it has counted an event of this type."""
        self._change(aggregator, is_limited=True)

    def forget(self, aggregator: Aggregator) -> None:
        """For one that is deleted."""
        self.uses(aggregator.id)
        self._uses[aggregator.id] = Uses()
        self.release(aggregator)

    def pin(self, aggregator: Aggregator, product_id: str, slices: Iterable[Slice]) -> None:
        products = self.uses(aggregator.id).products
        old = products[product_id]
        use = ProductUse(current=old.current, pinned=tuple(dict.fromkeys([*old.pinned, *slices])))
        self._change(aggregator, products={**products, product_id: use})

    def unpin(self, aggregator: Aggregator, product_id: str, slices: Collection[Slice]) -> None:
        products = self.uses(aggregator.id).products
        old = products[product_id]
        use = ProductUse(current=old.current, pinned=tuple(each for each in old.pinned if each not in slices))
        self._change(aggregator, products={**products, product_id: use})

    def _change(self, aggregator: Aggregator, **fields: object) -> None:
        self._uses[aggregator.id] = self.uses(aggregator.id).model_copy(update=fields)
        self.measure(aggregator)

    def _set(self, aggregator: Aggregator, meters: Iterable[Meter] | None) -> EventType:
        name = aggregator.entity
        if name not in self._registries:
            self._registries[name] = Registry(self._store, self._workspace, name)
            self._event_types[name] = self._registries[name].value
            self._jobs[name] = new_build(self._store.clock.now(), self._workspace, name)
        watch = None if meters is None else aggregator.watch
        event_type = self._event_types[name].using(aggregator.id, meters, self._jobs[name].id, watch)
        drawn_on = set(event_type.drawn_on) - {aggregator.id}
        if meters is not None and ((uses := self.uses(aggregator.id)).draws or uses.is_limited):
            drawn_on.add(aggregator.id)
        keeps_past = aggregator.type == "licensed" or event_type.keeps_past
        update = {"drawn_on": tuple(sorted(drawn_on)), "keeps_past": keeps_past}
        self._event_types[name] = event_type.model_copy(update=update)
        return self._event_types[name]

    def writes(self) -> list[Write]:
        writes: list[Write] = []
        for aggregator_id, uses in self._uses.items():
            stored, key = self._stored[aggregator_id], _USES.key(self._workspace, aggregator_id)
            if not stored:
                writes.append(Check(key, ABSENT) if uses.is_empty else put(key, uses))
            elif uses == stored.value:
                writes.append(stored.unchanged())
            else:
                writes.append(stored.delete() if uses.is_empty else stored.replace(uses))
        for name, registry in self._registries.items():
            event_type, job = self._event_types[name], self._jobs[name]
            if len(event_type.meters) > MAX_METERS:
                raise TooManyMeters(name)
            writes.append(registry.unchanged() if event_type == registry.value else registry.save(event_type))
            newly_watched = event_type.watched.items() - registry.value.watched.items()
            if newly_watched or job.id in event_type.building.values():
                writes.append(BUILDS.queueing(job))
        return writes
