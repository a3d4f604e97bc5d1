"""Everything at once, with faults, and then a recount."""

import os
import threading
from contextlib import suppress
from functools import partial

import pytest

from meterline.base.clock import DAY
from meterline.base.values.instants import iso
from meterline_cli import workspace_admin
from tests.race import checks
from tests.race.callers import Caller, Leaver
from tests.race.cluster import PROCESSES, WORKSPACE
from tests.race.workers import PATIENCE, Killed
from tests.race.world import ACTIVE, END, NOW, PERIODS, START, World, thresholds
from tests.support.receiver import Receiver
from tests.support.recount import EXPRESSION

CALLERS = 4
STEPS = int(os.environ.get("METERLINE_STEPS", 120))
"""For each caller. A count rather than a time, so that a slow machine tries as much as a fast one."""

FAULTS = [
    *(f"kill of {each}" for each in PROCESSES),
    *(f"repeated batch of {each}" for each in ("rollup", "backfill", "outbox", "webhooks")),
    *(f"lost reply to {each}" for each in ("PutItem", "UpdateItem", "TransactWriteItems", "Query")),
    "refused delivery",
]
OPERATIONS = [
    *Caller.WEIGHTS,
    *("delete_in_bulk", "refused spend", "rename", "register", "add_aggregator", "close", "schedule"),
]


class Operator:
    """Changes settings under the traffic, and closes periods beside the schedule."""

    def __init__(self, cluster, world):
        self._cluster, self._world, self._api = cluster, world, world.api

    def set_up(self, receiver):
        world = self._world
        self._api.listen(receiver.url)
        self.let_close(START)
        for operation in ("sum", "count", "max"):
            world.measure("call", operation)
        world.measure("visit", "count", thresholds=thresholds(*range(1, 40, 2)))
        world.measure("visit", "unique_count", thresholds=thresholds(2, 5, 9, 14))
        world.measure("seat", "count", type="licensed", where=ACTIVE)
        for event_type in ("job", "scratch"):
            world.measure(event_type)
        world.measure_steady()
        for name in ("acme", "globex", "leaver"):
            world.register(name)
        calls, seats, jobs = map(world.product, ("call", "seat", "job"))
        world.sell("acme", calls, seats)
        world.sell("globex", calls, seats, jobs)
        world.sell("leaver", calls, seats)
        world.prepay(*(f"prepaid-{n}" for n in range(6)))

    def changes(self):
        """Spread evenly over the race."""
        add, rename = self.add_aggregator, self.rename
        return [
            partial(rename, "globex", "globex-2"),
            partial(add, "call", "unique_count"),
            partial(rename, "acme", "stray"),  # which has events of its own
            partial(self.register, "newcomer"),
            partial(add, "call", "latest", where=ACTIVE),
            partial(add, "visit", "sum", thresholds=thresholds(*range(20, 600, 60))),
            partial(rename, "globex", "globex-3"),
            partial(add, "call", "sum", property=None, expression=EXPRESSION),
            partial(rename, "acme", "acme-2"),
            partial(add, "call", "count", where=ACTIVE, thresholds=thresholds(*range(30, 600, 60))),
            partial(rename, "newcomer", "newcomer-2"),
        ]

    def add_aggregator(self, *what, **fields):
        self._world.measure(*what, **fields)
        self._cluster.note("add_aggregator")

    def rename(self, customer, name):
        self._api.put(f"/v1/customers/{customer}", {"external_id": name})
        self._world.names[customer].append(name)
        self._cluster.note("rename")

    def register(self, name):
        reply = self._api.raw("POST", "/v1/customers", {"external_id": name})
        assert reply.status_code in (201, 409), reply.text  # the first try may have made it
        self._world.names[name] = [name, self._api.get(f"/v1/customers/{name}")["id"]]
        self._cluster.note("register")

    def let_close(self, until):
        """The schedule takes what has ended by then."""
        delay = max(self._cluster.clock.now(), END) - until
        workspace_admin.update(self._cluster.store, WORKSPACE, close_after=delay)

    def close(self, sale, until):
        self._world.closed += self._api.close(sale.subscription, until=iso(until))
        self._cluster.note("close")


@pytest.fixture
def receiver(cluster):
    def respond(handler):
        # Only first tries are refused, as later ones would have to be waited for.
        tries = [headers["webhook-id"] for headers, _ in server.requests]
        if refuses := tries.count(handler.headers["webhook-id"]) == 1 and len(set(tries)) % 10 == 1:
            cluster.note("refused delivery")
        handler.reply(500 if refuses else 200)

    with Receiver(respond) as server:
        yield server


def race(cluster, world, operator):
    callers = [Caller(cluster, world, f"caller-{n}") for n in range(CALLERS)]
    leaver, over = Leaver(cluster, world, "leaver"), threading.Event()
    for each in [*callers, leaver]:
        each.prepare()
    cluster.drain()

    def in_turn(actions):
        for number, action in enumerate(actions, 1):
            due = CALLERS * STEPS * number // (len(actions) + 1)
            cluster.wait_until(lambda due=due: sum(each.steps for each in callers) >= due, "the callers")
            action()

    def leave():
        """Halfway, as nothing closes while the deletions run."""
        leaver.run(10)
        leaver.delete_in_bulk()
        leaver.run(15)

    def spare_deliveries():
        # A delivery that is cut off is claimed for 30 seconds, which should not outlast the race.
        cluster.wait_until(lambda: cluster.done["kill of webhooks"], "a delivery")
        cluster.spared.add("webhooks")

    def schedule(worker):
        while not over.wait(1.5):
            with suppress(Killed):
                worker.invoke({})
                cluster.note("schedule")
            cluster.sleep(0)

    # Two requests and the schedule go for each period at about the same time.
    ends = [end for _, end in PERIODS]
    closings = [
        [partial(operator.close, sale, end) for end in ends] for sale in [world.sales[0], *world.sales[:2]]
    ]
    scripts = [operator.changes(), [partial(operator.let_close, end) for end in ends], *closings]
    scripts += [[leave], [spare_deliveries]]
    cluster.faulty = True
    schedules = [cluster.spawn(partial(schedule, each)) for each in cluster.workers("closing")]
    threads = [
        *(cluster.spawn(partial(each.run, STEPS)) for each in callers),
        *(cluster.spawn(partial(in_turn, each)) for each in scripts),
    ]
    cluster.wait_until(lambda: not any(each.is_alive() for each in threads), "the callers", 5 * PATIENCE)
    over.set()
    cluster.wait_until(lambda: not any(each.is_alive() for each in schedules), "the schedule")
    cluster.faulty = False


def test_the_stack_agrees_with_a_recount_after_a_race(cluster, receiver):
    world = World(cluster.api)
    operator = Operator(cluster, world)
    cluster.set_time(iso(START - DAY))
    operator.set_up(receiver)
    cluster.drain()
    cluster.set_time(NOW)
    race(cluster, world, operator)
    cluster.drain()
    print(dict(sorted(cluster.done.items())))  # shown if a check fails

    checks.nothing_went_wrong(cluster)
    for sale in world.sales:
        operator.close(sale, END)
    cluster.drain()
    checks.deletions(world)
    checks.usage(world)
    checks.levels(world)
    checks.statements(world, receiver)
    checks.spends(world)
    checks.credit_alerts(world, receiver)
    checks.event_prices(world, receiver)
    checks.thresholds(world, receiver)
    checks.audit_finds_nothing(cluster)
    checks.nothing_went_wrong(cluster)
    assert [each for each in [*OPERATIONS, *FAULTS] if not cluster.done[each]] == []
