"""For any price and any order of arrival: a simulation is the price, and prices add up to the charge."""

from collections import Counter
from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from meterline.base.auth import Caller
from meterline.base.errors import Unavailable
from meterline.billing.ingest.priced import ingest_and_price
from meterline.metering.events import Pricing
from meterline.metering.events.schema import SentEvent, accept
from meterline_cli.local.engines import sqlite_engine
from tests.support.client import event, group, tiers, where
from tests.support.inprocess import FakeClock, Harness

PERIODS = ["2025-01-10T08:30:30Z", "2025-02-10T08:30:30Z"]
QUICK = settings(
    max_examples=60,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)

choices = st.sampled_from(["pro_rata", "pay_in_full", "do_not_charge"])
steps = st.tuples(*[st.sampled_from([0, Decimal("0.4"), 3, 50])] * 3).map(
    lambda rates: list(zip((2, 9, None), rates, strict=True))
)
prices = st.one_of(
    st.builds(
        lambda s, t, c: tiers(*s, type=t, on_tier_incomplete=c, flat_amount=5),
        steps,
        st.sampled_from(["volume", "bulk"]),
        choices,
    ),
    st.builds(lambda s, c: tiers(*s, type="packaged", unit_count=3, on_bucket_incomplete=c), steps, choices),
    st.just(
        [
            {
                "type": "bps",
                "percentage": Decimal("33.3"),
                "per_unit_fee": 1,
                "per_unit_floor": 2,
                "per_unit_cap": 3,
            }
        ]
    ),
)
plans = st.builds(
    lambda grouped, rest: [
        *(group(name, where("r", "equals", name), each) for name, each in zip("xy", grouped, strict=False)),
        rest,
    ],
    st.lists(prices, max_size=2),
    prices,
)
bounds = st.fixed_dictionaries(
    {}, optional={"min_committed_count": st.just(4), "min_amount": st.just(30), "max_amount": st.just(200)}
)
sends = st.lists(
    st.tuples(
        st.sampled_from("abcde"),
        st.sampled_from([*PERIODS, "2025-01-20", "2025-01-20", "2025-02-10T08:30:29Z"]),
        st.booleans(),
        st.sampled_from([1, 2, Decimal("0.5"), 8, -3]),
        st.sampled_from("xyz"),
    ),
    min_size=3,
    max_size=12,
)


class Scene:
    def __init__(self, plan, bounds):
        self.stack = Harness(sqlite_engine(":memory:", FakeClock()))
        self.api = self.stack.api
        self.subscription = self.api.sell(*plan, starts_at=PERIODS[0], **bounds)
        self.names = ["acme", self.api.get("/v1/customers/acme")["id"]]
        self.at_zero = self.charged()
        self.stack.automatic = False

    def event(self, name, at, by_id, v, r):
        return event(name, at, self.names[by_id], v=v, r=r)

    def charged(self):
        return [self.api.charges(self.subscription, at)["amount_excluding_tax"] for at in PERIODS]

    def assert_prices_add_up(self):
        self.stack.drain()
        sums = Counter()
        for name in "abcde":
            for calculation in self.api.get("/v1/events/prices", record_id=name):
                for result in calculation["result"]:
                    sums[result["period_start"]] += result["amount_excluding_tax"]
        assert [sums[at] + zero for at, zero in zip(PERIODS, self.at_zero, strict=True)] == self.charged()
        self.stack.store.inner.close()


@pytest.mark.soak
@seed(4)
@QUICK
@given(plans, bounds, sends)
def test_a_simulation_is_the_price_and_prices_add_up(plan, bounds, sends):
    scene, seen = Scene(plan, bounds), set()
    for send in sends:
        simulated, priced = scene.api.simulate(scene.event(*send)), scene.api.price(scene.event(*send))
        # A repeat is answered with its first result, although it adds nothing.
        assert priced["id"] in seen or simulated["result"] == priced["result"]
        seen.add(priced["id"])
    scene.assert_prices_add_up()


@pytest.mark.soak
@seed(5)
@QUICK
@given(plans, bounds, sends, st.lists(st.integers(0, 25), min_size=6, max_size=6))
def test_prices_add_up_when_senders_and_the_stream_interleave(plan, bounds, sends, gaps):
    scene = Scene(plan, bounds)
    stack = scene.stack

    def rival(send):
        """The gateway runs one request at a time, so the second sender goes in below it."""
        if send[2]:
            stack.drain("rollup")
        sent = accept(
            SentEvent(**scene.event(*send)), Caller("default", frozenset()), stack.clock.now(), Pricing.PRICED
        )
        with suppress(Unavailable):
            ingest_and_price(stack.store, sent)

    for first, second, gap in zip(sends[::2], sends[1::2], gaps, strict=False):
        stack.hook.after_calls(gap, lambda second=second: rival(second))
        assert scene.api.raw("POST", "/v1/events/prices", scene.event(*first)).status_code in (201, 503)
        stack.hook.before = None
    scene.assert_prices_add_up()
