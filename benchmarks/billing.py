"""How the work of pricing grows, on the local stack's engine."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from statistics import median
from typing import Any

from benchmarks import Figure
from benchmarks.rig import Rig
from benchmarks.speed import seconds
from meterline.base.clock import DAY, HOUR, Clock, SystemClock
from meterline.base.storage import chunks
from meterline.base.storage.dynamodb import THREADS
from meterline.base.values.instants import iso, parse
from meterline.billing.prices.periods import Grid, Interval
from meterline_cli import workspace_admin
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import event, group, tiers
from tests.support.inprocess import Crash, FakeClock, Harness, HookedStore


def run() -> Iterator[Figure]:
    yield _price_groups()
    yield _unchanged_statements()
    yield _many_subscriptions()
    yield _seat_changes()
    yield _long_backlog()
    yield _wait_behind_backlogs()


def _price_groups() -> Figure:
    calls = [_priced_events(groups) for groups in (5, 50)]
    rounds = [[seconds(next(each)) * 1000 for each in calls] for _ in range(200)]
    few, many = (median(each) for each in zip(*rounds, strict=True))
    detail = f"{many:.1f} against {few:.1f} ms"
    return Figure("Pricing an event, 50 price groups against 5", many / few, detail, at_most=2)


def _priced_events(groups: int) -> Iterator[Callable[[], Any]]:
    """Each model has a group for its input and one for its output, and events go to all of them."""
    rig = Rig(sqlite_engine(":memory:", SystemClock()))
    kinds = [{"model": f"model-{number // 2}", "way": ("in", "out")[number % 2]} for number in range(groups)]
    configurations = []
    for kind in kinds:
        fields = [{"property": name, "operator": "equals", "value": value} for name, value in kind.items()]
        priced = group(" ".join(kind.values()), {"fields": fields}, tiers((1000, 0), (None, 2)))
        configurations.append({"currency": "EUR", **priced})
    aggregator = {"entity": "call", "operation": "sum", "property": "v"}
    sold = {"name": "API", "type": "dynamic", "aggregator": aggregator}
    product = rig.call("POST", "/v1/products", {**sold, "price_configurations": configurations})
    rig.call("POST", "/v1/customers", {"external_id": "acme"})
    terms = {"customer_id": "acme", "starts_at": "2025-01-01", "products": [{"id": product["id"]}]}
    rig.call("POST", "/v2/subscriptions", terms)
    rig.stack.drain()
    for number in count():
        yield rig.prepared("POST", "/v1/events/prices", event(number, v=700, **kinds[number % groups]))


def _selling(clock: Clock, **aggregator: str) -> tuple[Rig, HookedStore, str]:
    """A stack with one product, and that product's id."""
    engine = sqlite_engine(":memory:", clock)
    store = HookedStore(engine.store)
    rig = Rig(replace(engine, store=store))
    workspace_admin.default(store)
    sold = {
        "name": "API",
        "type": "dynamic",
        "aggregator": {"entity": "call", "operation": "sum", "property": "v", **aggregator},
        "price_configurations": [{"currency": "EUR", "prices": tiers((10, 0), (100, 3), (None, 2))}],
    }
    return rig, store, rig.call("POST", "/v1/products", sold)["id"]


def _subscribe(rig: Rig, customer: str, starts_at: str, **product: str) -> str:
    rig.call("POST", "/v1/customers", {"external_id": customer})
    terms = {"customer_id": customer, "starts_at": starts_at, "products": [product]}
    return str(rig.call("POST", "/v2/subscriptions", terms)["id"])


def _unchanged_statements() -> Figure:
    """Periods turn in the middle of a minute, and each has events every hour."""
    start = parse("2025-01-10T08:30:30Z")
    clock = FakeClock(iso(start))
    rig, store, product = _selling(clock)
    subscription, calls, sent_until = _subscribe(rig, "acme", iso(start), id=product), [], start
    for number in range(1, 14):
        clock.move_to(iso(Grid(start, "UTC", Interval()).boundary(number) + 3 * DAY))
        instants = range(sent_until, clock.now(), HOUR)
        rig.call("POST", "/v1/events/batch", [event(at, iso(at), v=1) for at in instants])
        sent_until = instants[-1] + HOUR
        rig.stack.drain()
        store.hook.calls.clear()
        (statement,) = rig.call("POST", f"/v1/subscriptions/{subscription}/close", {})["statements"]
        assert (statement["total_amount"] > 0, statement["adjustments"]) == (True, [])
        calls.append(len(store.hook.calls))
    name = "Closing, storage calls with 12 unchanged statements behind it against 1"
    return Figure(name, calls[12] / calls[1], f"{calls[12]} against {calls[1]}", at_most=1.5)


def _many_subscriptions() -> Figure:
    def each(size: int) -> float:
        clock = FakeClock("2025-01-01")
        rig, store, product = _selling(clock)
        for number in range(size):
            _subscribe(rig, f"c{number}", "2025-01-01", id=product)
        for batch in chunks([event(n, customer=f"c{n % size}", v=n % 50) for n in range(2 * size)], 5000):
            rig.call("POST", "/v1/events/batch", batch)
        rig.stack.drain()
        clock.move_to("2025-02-05")
        taken = seconds(Rig(replace(rig.engine, store=store.inner)).stack.run_schedules)
        assert rig.call("GET", "/v1/statements?take=0")["meta"]["total"] == size
        return taken / size * 1000

    few, many = each(1000), each(10_000)
    name = "Closing, time for each subscription, 10,000 against 1,000"
    return Figure(name, many / few, f"{many:.1f} against {few:.1f} ms", at_most=1.5)


def _seat_changes() -> Figure:
    """A hundred volumes, whose sizes keep changing, billed by time."""

    def charges(size: int) -> Callable[[], Any]:
        rig, _, product = _selling(FakeClock("2025-02-05"), type="licensed")
        subscription = _subscribe(rig, "acme", "2025-01-01", id=product, calculation_method="pro_rata")
        start, step = parse("2025-01-01"), 30 * DAY // size
        for batch in chunks(
            [event(n % 100, iso(start + n * step), v=n * 7919 % 1009) for n in range(size)], 5000
        ):
            rig.call("POST", "/v1/events/batch", batch)
        rig.stack.drain()
        return rig.prepared("GET", f"/v2/subscriptions/{subscription}/charges?at=2025-01-15")

    calls = [charges(1000), charges(10_000)]
    rounds = [[seconds(call) * 1000 for call in calls] for _ in range(7)]
    few, many = (median(each) for each in zip(*rounds, strict=True))
    name = "Pricing a period, 10,000 seat changes against 1,000"
    return Figure(name, many / few, f"{many:.0f} against {few:.0f} ms", at_most=15)


def _daily_from_1990(api: Any, subscriptions: int) -> list[str]:
    api.customer()
    daily = {"prices": tiers((None, 100)), "billing_interval": {"period": "days"}}
    product = api.product(api.aggregator(), daily)
    api.batch([event(day, iso(parse("1990-01-01") + day * DAY), v=1) for day in range(0, 12_900, 3)])
    return [api.subscribe(product, starts_at="1990-01-01") for _ in range(subscriptions)]


def _long_backlog() -> Figure:
    """A request closes a hundred periods. Two stacks take turns, so that both meet the same machine."""

    def closing_after(requests: int) -> Callable[[], Any]:
        stack = Harness(sqlite_engine(":memory:", FakeClock()))
        (subscription,), stack.automatic = _daily_from_1990(stack.api, 1), False
        for _ in range(requests):
            stack.api.close(subscription)
        return lambda: stack.api.close(subscription)

    calls = [closing_after(1), closing_after(120)]
    rounds = [[seconds(call, time.process_time) for call in calls] for _ in range(5)]
    few, many = (median(each) for each in zip(*rounds, strict=True))
    name = "Closing 100 daily periods, CPU time after 12,000 statements against 100"
    return Figure(name, many / few, f"{many:.2f} against {few:.2f} s", at_most=1.5)


def _wait_behind_backlogs() -> Figure:
    """The store has as many threads as on AWS, so the busy workspace's turn is eight steps."""

    def wait(subscriptions: int) -> float:
        stack = Harness(sqlite_engine(":memory:", FakeClock()))
        _daily_from_1990(stack.api, subscriptions)
        stack.client("other").sell(tiers((None, 100)), starts_at="2025-05-01")
        stack.clock.sleep(4 * DAY)
        stack.store.threads = THREADS

        def stop_at_its_statement(call: str, arguments: Any) -> None:
            if call == "transact" and any("other" in each.key.pk for each in arguments[0]):
                raise Crash

        stack.hook.before, began = stop_at_its_statement, time.process_time()
        try:
            stack.stack.run_schedules()
        except Crash:
            return time.process_time() - began
        raise AssertionError("The other workspace got no statement")

    alone, behind = wait(0), wait(32)
    name = "CPU-seconds that 32 daily subscriptions from 1990 delay another workspace's statement"
    return Figure(name, behind - alone, f"{behind:.2f} against {alone:.2f} s", at_most=2)
