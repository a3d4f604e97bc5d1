"""Spends against caps, from a customer's first on and across a period's end. Then holds meet their lapse."""

from dataclasses import replace
from functools import partial
from itertools import count
from random import Random

from meterline.base.clock import MINUTE, SECOND
from meterline.base.values.instants import iso
from tests.support.audits import audit
from tests.support.caps import Caps
from tests.support.client import event

REACHED = ("capped spend 201", "capped spend 402", "hold settled", "hold lapsed")


class SimulatedLimits:
    def __init__(self, seed, reached, cloud):
        self._dice, self._reached, self._cloud = Random(seed), reached, cloud
        self._caps = Caps(cloud.api, cloud.clock.now() + 10 * MINUTE)
        self._ids = map(str, count())

    def story(self):
        return f"Accepted: {self._caps.accepted}\nRefused: {self._caps.refused}"

    def run(self):
        cloud, caps = self._cloud, self._caps
        shares, cloud.faults.shares = cloud.faults.shares, {}
        cloud.api.listen()
        caps.set_up("acme", "globex")
        cloud.drain()
        cloud.clock.time, cloud.faults.shares = caps.end - self._dice.randint(0, 2 * SECOND), shares
        for _ in range(3):
            self._reached.update(
                f"capped spend {201 if each else 402}" for each in self._spend_at_once("acme", 5)
            )
        caps.check_caps()
        self._settle()
        caps.check_used()
        caps.check_marks()
        cloud.faults.shares = shares
        self._settle_holds_as_they_lapse()
        caps.check_used()
        assert audit(cloud) == []

    def _spend_at_once(self, customer, spends):
        drawn = [self._caps.draw(self._dice, next(self._ids), customer) for _ in range(spends)]
        return self._cloud.at_once(*(partial(self._caps.spend, each) for each in drawn))

    def _settle(self):
        cloud = self._cloud
        cloud.drain()
        cloud.faults.end()
        cloud.clock.pause(MINUTE)
        cloud.run_schedules()
        cloud.drain()

    def _settle_holds_as_they_lapse(self):
        cloud, caps, dice = self._cloud, self._caps, self._dice
        drawn = (caps.draw(dice, next(self._ids), "globex") for _ in range(4))
        holds = [replace(each, at=caps.end + SECOND, v=2) for each in drawn]
        assert all(cloud.at_once(*(partial(caps.spend, each, hold_for=1) for each in holds)))
        cloud.clock.pause(5 * SECOND)
        settled = [replace(each, v=dice.choice([1, 2, 2])) for each in holds if dice.random() < 0.7]
        cloud.at_once(cloud.run_schedules, *(partial(self._send_for_good, each) for each in settled))
        for each in holds:
            del caps.accepted[each.record_id]
        caps.accepted |= {each.record_id: each for each in settled}
        self._reached.update({"hold settled": len(settled), "hold lapsed": len(holds) - len(settled)})
        self._settle()

    def _send_for_good(self, sent):
        self._cloud.clock.pause(self._dice.randint(0, SECOND // 4))
        body = event(sent.record_id, iso(sent.at), sent.name, sent.event_type, v=sent.v)
        path = self._dice.choice(["/v1/events/spend", "/v1/events", "/v1/events/batch"])
        self._cloud.api.post(path, [body] if path.endswith("batch") else body)
