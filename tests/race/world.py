"""What is sold to whom, and what the callers have sent. The checks know nothing but this."""

from collections import defaultdict
from dataclasses import dataclass, field

from meterline.base.clock import DAY, MINUTE
from meterline.base.values.instants import iso, parse
from tests.support.client import event, tiers, where
from tests.support.naive.usage import Usage, Version
from tests.support.recount import Recount, Sent

START = parse("2025-05-28T00:00:00Z")
PERIOD = 3 * DAY
PERIODS = [(START + n * PERIOD, START + (n + 1) * PERIOD) for n in range(6)]
END = PERIODS[-1][1]
"""All events are dated before this, and the race runs some hours after it."""
INNER = (START + MINUTE, END - MINUTE)
"""Holds all that callers send."""
NOW = "2025-06-15T10:00:00Z"

TIERS = tiers((20, 0), (90, 7), (None, 3))
SEAT_PRICE = 1000
CREDITS, LOW_CREDITS = 40, 10
SPENT_ON = ("prompt", "image")
ACTIVE = where("s", "equals", "a")


def thresholds(*values):
    return [{"name": str(each), "threshold_value": each} for each in values]


@dataclass
class Spend:
    customer: str
    amount: int
    accepted: bool
    left: int | None
    """The balance after it, unless the reply was to a repeat."""


@dataclass
class Sale:
    customer: str
    subscription: str
    products: dict
    """The event type of each."""


@dataclass
class World:
    """Each record has one caller, so its requests have an order, and no two threads write one entry."""

    api: object
    names: dict = field(default_factory=dict)
    """Each customer's, by its first. Events may be sent under any."""
    events: dict = field(default_factory=lambda: defaultdict(Recount))
    """By event type."""
    seats: Usage = field(default_factory=Usage)
    aggregators: dict = field(default_factory=dict)
    """The id of the first of each event type."""
    sales: list = field(default_factory=list)
    prepaid: list = field(default_factory=list)
    credit_product: str = ""
    spends: list = field(default_factory=list)
    quotes: list = field(default_factory=list)
    promised: set = field(default_factory=set)
    """The calculations that are to follow as messages."""
    closed: list = field(default_factory=list)
    """The statements that requests were answered with."""
    deletions: list = field(default_factory=list)

    def measure(self, event_type, operation="sum", **fields):
        made = self.api.aggregator(operation, entity=event_type, **fields)
        self.aggregators.setdefault(event_type, made)
        self.events.setdefault(event_type, Recount())
        return made

    def measure_steady(self):
        """With an event beyond each end of `INNER`, so that a read of that has to go down to the rows."""
        self.measure("steady")
        self.send("steady", Sent("before", "acme", START, 1, "a"), Sent("after", "acme", END - 1, 1, "a"))

    def register(self, name):
        self.names[name] = [name, self.api.customer(name)]

    def product(self, event_type):
        seats = event_type == "seat"
        prices = tiers((None, SEAT_PRICE)) if seats else TIERS
        configuration = {"prices": prices, "billing_interval": {"period": "days", "count": PERIOD // DAY}}
        made = self.api.product(
            self.aggregators[event_type], configuration, type="seat" if seats else "dynamic"
        )
        return made, event_type

    def sell(self, customer, *products):
        listed = [
            {"id": each, **({"calculation_method": "pro_rata"} if event_type == "seat" else {})}
            for each, event_type in products
        ]
        fields = {"customer_id": customer, "starts_at": iso(START), "products": listed}
        self.sales.append(Sale(customer, self.api.post("/v2/subscriptions", fields)["id"], dict(products)))

    def prepay(self, *customers):
        weights = [{"aggregator_id": self.measure(each), "weight": 1} for each in SPENT_ON]
        product = {"name": "Credits", "type": "credit", "credit_aggregators": weights}
        self.credit_product = self.api.post("/v1/products", product)["id"]
        for name in customers:
            self.register(name)
            opening = {"current_balance": CREDITS, "low_count_threshold": LOW_CREDITS}
            self.api.post(f"/v1/customers/{name}/credits", {"product_id": self.credit_product, **opening})
            self.prepaid.append(name)

    def note(self, event_type, sent):
        """For an event that has been accepted."""
        self.events[event_type].send(sent)
        if event_type == "seat":
            version = Version(event_type, sent.record_id, sent.customer, sent.at, {"state": sent.s})
            self.seats.send(version, arrival=None)

    def forget(self, event_type, record_id):
        self.events[event_type].delete(record_id)
        self.seats.delete(event_type, record_id)

    def send(self, event_type, *versions):
        if len(versions) == 1:
            self.api.send(body(event_type, versions[0]))
        else:
            assert self.api.batch([body(event_type, each) for each in versions])["events_failed"] == []
        for each in versions:
            self.note(event_type, each)

    def spend(self, event_type, sent, api=None):
        reply = (api or self.api).raw("POST", "/v1/events/spend", body(event_type, sent))
        assert reply.status_code in (201, 402), reply.text
        left = None
        if accepted := reply.status_code == 201:
            self.note(event_type, sent)
            if reply.json()["status"] == "created":
                left = reply.json()["balances"][0]["current_balance"]
        self.spends.append(Spend(sent.customer, sent.v, accepted, left))
        return accepted

    def owner_of(self, name):
        return next((first for first, names in self.names.items() if name in names), name)


def body(event_type, sent):
    return event(sent.record_id, iso(sent.at), sent.customer, event_type, v=sent.v, s=sent.s)
