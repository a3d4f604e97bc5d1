"""Customers who spend against caps around a period's end, and a recount of what they were answered.

Each has a cap in units on each of two event types, and one in money over both. The race and the simulation
send the spends, in whatever order and with whatever faults.
"""

from collections import Counter
from dataclasses import dataclass, field

from meterline.base.clock import DAY
from meterline.base.values.instants import iso, parse
from tests.support.client import event, tiers
from tests.support.naive.prices import rounded, unit_cost

EVENT_TYPES = ("word", "picture")
TIERS = tiers((4, 0), (10, 5), (None, 2))
MAXIMA = {"word": 24, "picture": 16, "money": 70}
MARKS = (50, 100)


@dataclass(frozen=True)
class Spent:
    record_id: str
    customer: str
    event_type: str
    at: int
    v: int
    name: str
    """The one of the customer's names that it is sent under."""


@dataclass
class Caps:
    api: object
    end: int
    """Of the first of two daily periods."""
    names: dict = field(default_factory=dict)
    accepted: dict = field(default_factory=dict)
    refused: list = field(default_factory=list)

    def set_up(self, *customers):
        api, daily = self.api, {"prices": TIERS, "billing_interval": {"period": "days"}}
        products = [
            {"id": api.product(api.aggregator(entity=each, code=each), daily)} for each in EVENT_TYPES
        ]
        limits = [
            {
                "code": code,
                "aggregator_id": code if code in EVENT_TYPES else None,
                "max": most,
                "alert_at_percent": MARKS,
            }
            for code, most in MAXIMA.items()
        ]
        api.post("/v1/plans", {"code": "capped", "name": "Capped", "products": products, "limits": limits})
        for name in customers:
            self.names[name] = [name, api.customer(name)]
            api.post(
                "/v2/subscriptions",
                {"customer_id": name, "plan_id": "capped", "starts_at": iso(self.end - DAY)},
            )

    def draw(self, dice, record_id, customer):
        at = self.end + dice.choice([-dice.randint(1, 2_000_000), dice.randint(0, 2_000_000)])
        name = dice.choice(self.names[customer])
        return Spent(record_id, customer, dice.choice(EVENT_TYPES), at, dice.randint(2, 11), name)

    def spend(self, sent, api=None, hold_for=None):
        body = event(sent.record_id, iso(sent.at), sent.name, sent.event_type, v=sent.v)
        reply = (api or self.api).raw("POST", "/v1/events/spend", body, hold_for=hold_for)
        assert reply.status_code in (201, 402), reply.text
        if reply.status_code == 201:
            self.accepted[sent.record_id] = sent
        else:
            self.refused.append(sent)
        return reply.status_code == 201

    def used(self, customer, at, *more):
        """By code, in the period that holds an instant."""
        units = Counter(dict.fromkeys(EVENT_TYPES, 0))
        for each in (*self.accepted.values(), *more):
            if each.customer == customer and (each.at < self.end) == (at < self.end):
                units[each.event_type] += each.v
        return {**units, "money": sum(rounded(unit_cost(TIERS, each)) for each in units.values())}

    def passed(self, customer, at, *more):
        return [code for code, used in self.used(customer, at, *more).items() if used > MAXIMA[code]]

    def check_caps(self):
        """While usage has only risen."""
        for customer in self.names:
            for at in (self.end - 1, self.end):
                assert not (codes := self.passed(customer, at)), f"{customer} has passed the cap on {codes}"
        assert all(self.passed(each.customer, each.at, each) for each in self.refused), (
            "a spend was refused in vain"
        )

    def check_used(self):
        """In the second period."""
        for customer in self.names:
            shown = self.api.get(f"/v1/customers/{customer}/limits")["limits"]
            assert {each["code"]: each["used"] for each in shown} == self.used(customer, self.end), "recount"

    def check_marks(self):
        """While usage has only risen, and once the schedule has run in the second period."""
        listed = self.api.messages(event_type="limit.reached", take=100)
        announced = [
            (each["external_id"], parse(each["period_start"]), each["code"], each["percent"])
            for each in (one["data"] for one in listed)
        ]
        reached = [
            (customer, start, code, percent)
            for customer in self.names
            for start in (self.end - DAY, self.end)
            for code, used in self.used(customer, start).items()
            for percent in MARKS
            if 100 * used >= percent * MAXIMA[code]
        ]
        assert sorted(announced) == sorted(reached), "each mark is announced once"
        past_a_mark = {each["external_id"] for each in self.api.get("/v1/limits/reached")["data"]}
        assert past_a_mark == {customer for customer, start, *_ in reached if start == self.end}
