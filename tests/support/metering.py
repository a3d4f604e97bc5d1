"""What the searches for a wrong total draw from and do, and how they compare reads with the recount."""

from collections import Counter
from decimal import Decimal
from itertools import pairwise, product

from meterline.base.values.instants import iso, parse
from tests.support.client import event, where
from tests.support.layouts import allow_format_2
from tests.support.recount import EXPRESSION, Recount, measured

CUSTOMERS = ["acme", "globex"]
INSTANTS = [
    parse(text)
    for text in [
        "2025-01-31T22:10:00Z",
        "2025-01-31T23:59:10Z",
        "2025-01-31T23:59:59.999999Z",
        "2025-02-01T00:00:00Z",
        "2025-02-01T00:00:30Z",
        "2025-02-01T00:01:00Z",
        "2025-02-02T05:00:00Z",
    ]
]
WHOLE = (parse("2025-01-31"), parse("2025-02-03"))

IDS = "abcdef"
EVENT_CHOICES = (IDS, [*CUSTOMERS, "acme"], INSTANTS, [1, 7, -4, Decimal("0.1"), "2.5", "x"], "pq")
"""For each field of `Sent`."""
DEFINITION_CHOICES = {
    "entity": ["call"],
    "operation": ["sum", "unique_count", "sum", "count", "max", "min", "average", "latest", "unique_count"],
    "expression": [None, None, EXPRESSION],
    "type": ["metered", "metered", "licensed"],
    "where": [None, where("s", "equals", "p"), where("s", "equals", "q")],
    "allow_negative_values": [False, True],
    "default_interval_period": ["years"],
    "thresholds": [[], [{"id": "t", "threshold_value": 2}]],
}


def as_definition(chosen):
    if chosen["operation"] == "count" or not chosen["expression"]:
        return chosen | {"property": "v", "expression": None}
    return chosen


def as_event(sent):
    return event(sent.record_id, iso(sent.at), sent.customer, v=sent.v, s=sent.s)


class MeteringSteps:
    """Whoever runs these gives them a `stack` and its `api`."""

    def __init__(self):
        super().__init__()
        self.model = Recount()
        self.aggregators = []
        self.ever_licensed = set()

    def send_batch(self, batch):
        self.api.batch([as_event(sent) for sent in batch])
        for sent in batch:
            self.model.send(sent)

    def create_aggregator(self, definition):
        self.allow(definition)
        if len(self.aggregators) == 2:
            self.api.delete(f"/v1/aggregators/{self.aggregators.pop(0)['id']}")
        self.aggregators.append(self.note(self.api.post("/v1/aggregators", definition)))

    def change_aggregator(self, definition):
        self.allow(definition)
        self.aggregators[-1] = self.note(
            self.api.put(f"/v1/aggregators/{self.aggregators[-1]['id']}", definition)
        )

    def check_messages(self):
        """In any order, a threshold that holds in the end was announced, and a metered one only once."""
        sent = Counter((each["aggregator_id"], each["customer_id"]) for each in self.stack.sender.data())
        for aggregator, customer in product(self.aggregators, CUSTOMERS):
            if aggregator["thresholds"] and self.model.total(aggregator, *WHOLE, customer) >= 2:
                assert sent[aggregator["id"], customer] >= 1
            if aggregator["id"] not in self.ever_licensed:
                assert sent[aggregator["id"], customer] <= 1

    def allow(self, definition):
        if definition["expression"] or definition["operation"] == "unique_count":
            allow_format_2(self.stack)

    def note(self, aggregator):
        if aggregator["type"] == "licensed":
            self.ever_licensed.add(aggregator["id"])
        return aggregator

    def compare_all(self, start, end):
        for aggregator in self.aggregators:
            self.compare(aggregator, start, end)
        listed = self.api.get("/v1/events", event_type="call", take=100)["data"]
        assert {each["record_id"]: parse(each["timestamp"]) for each in listed} == {
            record_id: sent.at for record_id, sent in self.model.events.items()
        }

    def compare(self, aggregator, start, end):
        api, model, name = self.api, self.model, aggregator["id"]
        dates = {"start_date": iso(start), "end_date": iso(end)}
        totals = {}
        for customer in CUSTOMERS:
            counted, usage = (
                model.counted(aggregator, start, end, customer),
                api.usage(name, customer, **dates),
            )
            invalid = sum(measured(aggregator, each) is None for each in counted)
            expected = (model.total(aggregator, start, end, customer), len(counted), invalid)
            assert (usage["total"], usage["count"], usage["invalid_count"]) == expected
            if counted:
                totals[customer] = expected[0]
        by_customer = api.across(name, "group-by-customer", **dates)["data"]
        assert {each["customer_id"]: each["total"] for each in by_customer} == totals
        summary = {
            each["aggregator_id"]: each["total"] for each in api.get("/v1/customers/acme/usage", **dates)
        }
        assert summary.get(name) == totals.get("acme")
        for customer, base in (
            (None, f"/v1/aggregators/{name}/usage"),
            ("acme", f"/v1/customers/acme/usage/{name}"),
        ):
            series = api.get(f"{base}/timeseries", group_by="hour" if customer else "day", **dates)
            edges = [start, *(parse(each["tick"]) for each in series["timeseries"][1:]), end]
            assert [each["count"] for each in series["timeseries"]] == [
                model.total(aggregator, *tick, customer) for tick in pairwise(edges)
            ]
            assert series["total"] == model.total(aggregator, start, end, customer)
            groups = api.get(f"{base}/breakdown", by="s", **dates)["data"]
            assert {each["key"]["s"]: (each["total"], each["count"]) for each in groups} == model.by_s(
                aggregator, start, end, customer
            )
            if customer:
                self.compare_series(
                    aggregator, api.get(f"{base}/timeseries", group_by="day", by="s", **dates), start, end
                )
            assert [each["payload"]["id"] for each in api.get(f"{base}/events", skip=1, **dates)["data"]] == [
                each.record_id for each in model.counted(aggregator, start, end, customer)[1:51]
            ]

    def compare_series(self, aggregator, reply, start, end):
        edges = [start, *(parse(each["tick"]) for each in reply["timeseries"][1:]), end]
        ticks = [self.model.by_s(aggregator, *tick, "acme") for tick in pairwise(edges)]
        assert {
            each["key"]["s"]: (each["total"], [tick["count"] for tick in each["timeseries"]])
            for each in reply["series"]
        } == {
            s: (total, [tick.get(s, [0])[0] for tick in ticks])
            for s, (total, _) in self.model.by_s(aggregator, start, end, "acme").items()
        }
