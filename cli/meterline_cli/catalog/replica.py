"""A copy of a workspace's catalogue, on a stack in memory that runs the server's own handlers."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

from meterline.base.clock import SystemClock
from meterline.base.errors import Invalid, Problem
from meterline.base.storage import Put, Store
from meterline.base.storage.codes import recoding
from meterline.billing.plans import repository as plans
from meterline.billing.plans.schema import PlanFields
from meterline.billing.products.subscribers import Subscriber
from meterline_cli import workspace_admin
from meterline_cli.catalog.things import Catalogue, Thing
from meterline_cli.local.direct import direct
from meterline_cli.local.engines import sqlite_engine
from meterline_cli.local.sqlite_store import SqliteStore
from meterline_cli.local.stack import LocalStack
from meterline_cli.remote import Remote

_WORKSPACE = workspace_admin.DEFAULT


@dataclass(frozen=True)
class Replica:
    remote: Remote
    _store: Store

    def add_subscriber(self, product: Thing, subscriber: Subscriber) -> None:
        self._store.write(Put(subscriber.key(_WORKSPACE, product.id), {}))

    def against_selling(self, plan: Thing) -> tuple[Problem, ...]:
        """The server checks a plan only when its own terms are written, so this plans a twin of it."""
        items = [{**each, "rates": None} for each in plan.shown["products"]]
        twin = PlanFields.model_validate({**plan.shown, "code": None, "products": items})
        try:
            plans.creating(self._store, _WORKSPACE, twin)
        except Invalid as error:
            return error.problems
        return ()


@contextmanager
def replica_of(catalogue: Catalogue) -> Iterator[Replica]:
    engine = sqlite_engine(":memory:", SystemClock())
    store = engine.store
    assert isinstance(store, SqliteStore)
    with closing(store):
        stack = LocalStack(engine)
        workspace_admin.default(store)
        for thing in catalogue.things.values():
            coding = recoding(store, _WORKSPACE, thing.id, None, thing.code)
            store.transact([*thing.kind.copy(store, _WORKSPACE, thing.shown), *coding])
        yield Replica(direct(stack.gateway), store)
