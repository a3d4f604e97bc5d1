"""Spends against caps, from each customer's first on and across a period's end, with faults. Then holds."""

import random
from dataclasses import replace
from functools import partial

from meterline.base.clock import SECOND
from meterline.base.values.instants import iso, parse
from tests.race import checks
from tests.support.caps import Caps
from tests.support.receiver import Receiver

END = parse("2025-06-15T12:00:00Z")
CUSTOMERS = ("acme", "globex", "initech")
CALLERS, SPENDS = 5, 4
"""Each caller makes so many for each customer. Together they are about twice what the caps allow."""


def together(cluster, works):
    threads = list(map(cluster.spawn, works))
    cluster.wait_until(lambda: not any(each.is_alive() for each in threads), "the callers")


def test_no_cap_is_passed_and_no_settled_hold_is_lost(cluster):
    caps, (schedule, *_) = Caps(cluster.api, END), cluster.workers("closing")
    cluster.spared |= {"closing", "webhooks"}

    def spend(caller):
        dice = random.Random(f"{cluster.seed} {caller}")
        for customer in CUSTOMERS:
            for number in range(SPENDS):
                caps.spend(caps.draw(dice, f"{caller} {customer} {number}", customer))

    def run_schedule():
        cluster.drain()
        cluster.faulty = False
        cluster.set_time(iso(cluster.clock.now() + 60 * SECOND))
        schedule.invoke({})
        cluster.drain()

    with Receiver() as receiver:
        cluster.api.listen(receiver.url)
        caps.set_up(*CUSTOMERS, "holder")
        cluster.drain()
        cluster.set_time(iso(END - SECOND))
        cluster.faulty = True
        together(cluster, [partial(spend, each) for each in range(CALLERS)])
        caps.check_caps()
        assert caps.refused
        run_schedule()
        caps.check_used()
        caps.check_marks()

        cluster.faulty, dice = True, random.Random(cluster.seed)
        holds = [replace(caps.draw(dice, f"hold {n}", "holder"), at=END, v=2) for n in range(6)]
        together(cluster, [partial(caps.spend, each, hold_for=1) for each in holds])
        cluster.set_time(iso(cluster.clock.now() + 5 * SECOND))
        settled = [replace(each, v=1 + number % 2) for number, each in enumerate(holds[:4])]
        together(cluster, [partial(schedule.invoke, {}), *(partial(caps.spend, each) for each in settled)])
        for each in holds[4:]:
            del caps.accepted[each.record_id]
        run_schedule()

    assert caps.accepted.keys() >= {each.record_id for each in settled}
    caps.check_used()
    checks.audit_finds_nothing(cluster)
    checks.nothing_went_wrong(cluster)
