"""Whatever order storage calls come in, and whatever faults they meet, totals and bills equal a recount.

Each schedule is drawn from its own seed, so `make simulate SEED=17 SCHEDULES=1` repeats schedule 17.
"""

import os
import random
import re
import secrets
from collections import Counter
from contextlib import nullcontext

import pytest

from meterline.metering.rollup.set_aside import FAILED
from meterline.metering.thresholds.watcher import ThresholdWatcher
from meterline_cli.local import gateway
from tests.simulation import branches, faults, limits, metering
from tests.simulation.cloud import Cloud, run_deliveries_as_actors
from tests.simulation.limits import SimulatedLimits
from tests.simulation.metering import SimulatedMetering
from tests.simulation.money import SimulatedMoney
from tests.support.layouts import shrink
from tests.support.logged_errors import collecting
from tests.support.safeguards import REMOVALS

SCHEDULES = int(os.environ.get("METERLINE_SCHEDULES", 300))
FIRST = int(os.environ.get("METERLINE_SEED", 0))
SHARE = 150
"""Schedules in one test, so that a long run uses every core."""


def world_of(seed):
    return SimulatedMoney if seed % 5 == 4 else SimulatedLimits if seed % 10 == 7 else SimulatedMetering


METERING, MONEY, LIMITS = (
    [seed for seed in range(200) if world_of(seed) is each]
    for each in (SimulatedMetering, SimulatedMoney, SimulatedLimits)
)


@pytest.fixture
def reached():
    return Counter()


@pytest.fixture
def simulate(monkeypatch, reached):
    shrink(monkeypatch)
    branches.count_torn_reads(monkeypatch, reached)
    monkeypatch.setattr(gateway, "_ONE_AT_A_TIME", nullcontext())
    monkeypatch.setattr(secrets, "token_bytes", random.randbytes)

    def run(seed):
        random.seed(seed)
        cloud = Cloud(seed, reached)
        run_deliveries_as_actors(monkeypatch, cloud.scheduler)
        world = world_of(seed)(seed, reached, cloud)
        try:
            with collecting() as errors:
                cloud.scheduler.run(world.run)
            assert errors == [], "an error was logged"
            assert list(cloud.store.items(FAILED)) == [], "a record was set aside"
        except Exception as error:
            error.add_note(f"{world.story()}\nRepeat it with: make simulate SEED={seed} SCHEDULES=1")
            raise
        return cloud

    return run


@pytest.mark.parametrize("first", range(FIRST, FIRST + SCHEDULES, SHARE))
def test_every_schedule_ends_in_a_recount(simulate, reached, first):
    for seed in (seeds := range(first, min(first + SHARE, FIRST + SCHEDULES))):
        simulate(seed)
    if len(seeds) == SHARE:
        wanted = {*branches.RARE, *faults.SHARES, *metering.WEIGHTS, "racing spend 201", "racing spend 402"}
        wanted.update(limits.REACHED)
        assert wanted - set(+reached) == set()


@pytest.mark.parametrize("seed", [3, 4])
def test_a_seed_repeats_its_schedule_call_for_call(simulate, seed):
    first, again, other = (simulate(each).branches.digest for each in (seed, seed, seed + 5))
    assert first == again != other


def first_failure(simulate, seeds):
    for seed in seeds:
        try:
            simulate(seed)
        except AssertionError as error:
            return seed, error
    pytest.fail("No schedule has noticed")


@pytest.mark.parametrize(
    ("safeguard", "seeds", "finding"),
    [
        ("the tail's condition", METERING, "recount"),
        ("the torn-read check", METERING, "recount"),
        ("the spend's guard", MONEY, "no order of the spends"),
        ("the spend's guard", LIMITS, "has passed the cap"),
    ],
)
def test_a_schedule_fails_when_a_safeguard_is_removed(simulate, safeguard, seeds, finding):
    with REMOVALS[safeguard]():
        seed, error = first_failure(simulate, seeds)
    assert re.search(finding, str(error))
    simulate(seed)


@pytest.mark.logs("An event was counted without its price or its thresholds")
def test_a_schedule_fails_on_an_error_that_the_rollup_survives(simulate, monkeypatch):
    monkeypatch.setattr(ThresholdWatcher, "around", lambda *_: 1 / 0)
    monkeypatch.setattr(SimulatedMetering, "check_messages", lambda _: None)
    monkeypatch.setattr(metering, "audit", lambda _: [])
    assert "an error was logged" in str(first_failure(simulate, METERING)[1])
