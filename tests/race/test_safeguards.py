"""The checks can fail: each collision is made certain, and passes them only with its safeguard in place."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import pytest

from meterline.base.clock import DAY, HOUR
from meterline.base.values.instants import parse
from tests.race import checks
from tests.race.sandbox import API, Pause
from tests.race.world import CREDITS, END, NOW, SPENT_ON, START, World
from tests.support.caps import Caps, Spent
from tests.support.recount import Sent
from tests.support.safeguards import TAIL

pytestmark = pytest.mark.parametrize("removed", [False, True], ids=["in place", "removed"])


def noticed(removed, words):
    return pytest.raises(AssertionError, match=words) if removed else nullcontext()


def test_of_two_appends_at_once_one_is_lost_without_the_tails_condition(cluster, removed):
    world = World(cluster.api)
    world.measure("call")
    world.send("call", Sent("first", "acme", END - DAY, 1, "a"))
    cluster.drain()
    cluster.set_time("2025-06-15T11:00:00Z")  # past the tail's bound
    for shard in cluster.shards["rollup"]:
        shard.held = True
    world.send("call", *(Sent(name, "acme", END - DAY, 1, "a") for name in ("one", "other")))
    cluster.fetch()
    one, other = ({"Records": [each]} for shard in cluster.shards["rollup"] for each in shard.waiting)
    slow, fast, *_ = cluster.workers("rollup", removed and "the tail's condition")

    slow.invoke(one, pauses_at=Pause("PutItem", f'"{TAIL}"'), meanwhile=partial(fast.invoke, other))

    with noticed(removed, "usage differs from the recount"):
        checks.usage(world)
    checks.nothing_went_wrong(cluster)


def test_two_spends_at_once_overdraw_without_the_guard(cluster, removed):
    world = World(cluster.api)
    world.prepay("acme")
    cluster.set_time("2025-06-15T12:00:00Z")  # the slowest clock is past the top-up
    # Of two event types, as spends of one meet at its tail as well.
    for event_type in SPENT_ON:
        world.spend(event_type, Sent("first", "acme", parse(NOW) + HOUR, 1, "a"))
    cluster.drain()
    sent = Sent("most", "acme", parse(NOW) + HOUR, CREDITS - 5, "a")
    slow, fast, *_ = cluster.workers(API, removed and "the spend's guard")
    overtake = partial(world.spend, SPENT_ON[1], sent, cluster.client(fast))

    world.spend(SPENT_ON[0], sent, cluster.client(slow, Pause("TransactWriteItems"), overtake))

    with noticed(removed, "acme is overdrawn"):
        checks.spends(world)
    checks.nothing_went_wrong(cluster)


@pytest.mark.parametrize(("other", "cap"), [("word", "word"), ("picture", "money")])
def test_two_first_spends_at_once_pass_a_cap_without_the_guard(cluster, removed, other, cap):
    caps = Caps(cluster.api, parse(NOW) + HOUR)
    caps.set_up("acme")
    cluster.drain()
    # Under two names, as spends of one name and event type meet at its tail as well.
    first = Spent("first", "acme", "word", parse(NOW), 15, "acme")
    second = Spent("second", "acme", other, parse(NOW), 15, caps.names["acme"][1])
    slow, fast, *_ = cluster.workers(API, removed and "the spend's guard")
    overtake = partial(caps.spend, second, cluster.client(fast))
    caps.spend(first, cluster.client(slow, Pause("TransactWriteItems"), overtake))
    with noticed(removed, f"acme has passed the cap on .*{cap}"):
        caps.check_caps()
    checks.nothing_went_wrong(cluster)


def test_a_read_miscounts_a_moving_event_without_the_torn_read_check(cluster, removed):
    world = World(cluster.api)
    world.measure_steady()
    events = [Sent(str(n), "acme", START + (n + 1) * HOUR, 1, "a") for n in range(3)]
    # A first version may stay in the tail, which a read need not query for. A replacement goes to a page.
    for versions in ([replace(each, v=2) for each in events], events):
        world.send("steady", *versions)
        cluster.drain()
    reader, *_ = cluster.workers(API, removed and "the torn-read check")

    def move(sent):
        world.send("steady", replace(sent, at=END - HOUR))
        cluster.drain()

    with noticed(removed, "a read saw an event twice"):
        for queries, sent in enumerate(events, 1):
            paused = cluster.client(reader, Pause("Query", after=queries), partial(move, sent))
            checks.steady_read(world, paused)
    checks.nothing_went_wrong(cluster)
