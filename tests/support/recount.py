"""The naive model that usage is compared with: a dictionary of events, recounted for every read."""

from dataclasses import dataclass
from decimal import Context, Decimal


@dataclass(frozen=True)
class Sent:
    record_id: str
    customer: str
    at: int
    v: object
    s: str


class Recount:
    def __init__(self):
        self.events = {}

    def send(self, sent):
        old = self.events.get(sent.record_id)
        if old and sent.at < old.at:
            return "stale"
        self.events[sent.record_id] = sent
        return "created" if not old else "unchanged" if old == sent else "updated"

    def delete(self, record_id):
        return int(self.events.pop(record_id, None) is not None)

    def counted(self, aggregator, start, end, customer=None):
        """Newest first. The only filter that the model knows is `s equals`."""
        wanted = [field["value"] for field in aggregator["where"]["fields"]]
        found = [
            each
            for each in self.events.values()
            if customer in (None, each.customer)
            and (aggregator["type"] == "licensed" or start <= each.at < end)
            and all(each.s == value for value in wanted)
        ]
        return sorted(found, key=lambda each: (each.at, each.record_id), reverse=True)

    def total(self, aggregator, start, end, customer=None):
        counted = self.counted(aggregator, start, end, customer)
        values = [Decimal(each.v) for each in counted if each.v != "x"]
        total = {
            "count": len(counted),
            "sum": sum(values),
            "max": max(values, default=0),
            "min": min(values, default=0),
            "average": Context(prec=38).divide(sum(values), len(values) or 1),
            "latest": next(iter(values), 0),
        }[aggregator["operation"]]
        return total if aggregator["allow_negative_values"] else max(total, 0)
