"""Every version of every record, and what an aggregator makes of them."""

import math
from dataclasses import dataclass
from fractions import Fraction

EXPRESSION = "min(ceil(2 * v), 10) / 4"
THIRDS = "v / 3"


@dataclass(frozen=True)
class Version:
    event_type: str
    record_id: str
    name: str
    """Of the customer, as the event gave it."""
    at: int
    properties: dict


@dataclass(frozen=True)
class Definition:
    event_type: str
    licensed: bool
    operation: str
    property: str
    """`v`, `mark`, or an expression that the model knows."""
    state: str | None = None
    """The only filter that the model knows is `state equals`."""

    def matches(self, version):
        return version.event_type == self.event_type and self.state in (None, version.properties["state"])

    def total(self, versions):
        if self.operation == "count":
            return Fraction(len(versions))
        if self.property == EXPRESSION:
            values = [Fraction(min(math.ceil(2 * each.properties["v"]), 10), 4) for each in versions]
        elif self.property == THIRDS:
            values = [Fraction(each.properties["v"]) / 3 for each in versions]
        else:
            values = [Fraction(each.properties[self.property]) for each in versions]
        if self.operation == "unique_count":
            return Fraction(len(set(values)))
        if not values:
            return Fraction(0)
        newest = max(range(len(values)), key=lambda n: (versions[n].at, versions[n].record_id))
        results = {"sum": sum(values), "max": max(values), "min": min(values), "latest": values[newest]}
        return results.get(self.operation, sum(values) / len(values))


class Usage:
    def __init__(self):
        self.records = {}
        """For each record, its versions by timestamp, each with the instant from which it holds."""

    def send(self, version, arrival):
        past = self.records.setdefault((version.event_type, version.record_id), [])
        last = past[-1][1] if past else None
        if last is None or version.at > last.at:
            past.append((version.at, version))
        elif version.at == last.at and version != last:
            past.append((max(arrival, version.at), version))
        elif version.at not in [each.at for _, each in past]:
            past.insert(sum(each.at < version.at for _, each in past), (version.at, version))

    def delete(self, event_type, record_id):
        self.records.pop((event_type, record_id), None)

    def current(self, definition, names):
        latest = [past[-1][1] for past in self.records.values()]
        return [each for each in latest if each.name in names and definition.matches(each)]

    def holding(self, definition, names, at):
        found = []
        for past in self.records.values():
            found += [version for since, version in past if since <= at][-1:]
        return [each for each in found if each.name in names and definition.matches(each)]

    def changes(self, definition):
        """Every instant at which the level could change."""
        return [
            since
            for past in self.records.values()
            for since, version in past
            if version.event_type == definition.event_type
        ]
