"""A shop whose customers have limits."""

from meterline.base.values.instants import iso
from tests.support.client import event
from tests.support.shop import Shop

CALLS = {"code": "calls", "aggregator_id": "calls", "max": 100}
CAP = {"code": "cap", "max": 100}


class Limited(Shop):
    def __init__(self, stack):
        super().__init__(stack)
        self.api.listen(event_types=["limit.reached"])

    def move_to(self, text):
        self.stack.clock.move_to(text)

    def now(self):
        return iso(self.stack.clock.now())

    def spend(self, v, name=None, at=None, hold_for=None, **fields):
        """Returns the status."""
        self.sent += 1
        sent = event(name or self.sent, at or self.now(), v=v, **fields)
        return self.api.raw("POST", "/v1/events/spend", sent, hold_for=hold_for).status_code

    def limits(self, customer="acme"):
        return self.api.get(f"/v1/customers/{customer}/limits")

    def used(self, customer="acme"):
        return [each["used"] for each in self.limits(customer)["limits"]]

    def announced(self):
        self.stack.drain()
        return sorted(
            (each["code"], each["percent"], each["used"]) for each in self.stack.sender.data("limit.reached")
        )

    def past_a_mark(self, **query):
        listed = self.api.get("/v1/limits/reached", **query)["data"]
        return [(each["external_id"], *(one["percent"] for one in each["limits"])) for each in listed]
