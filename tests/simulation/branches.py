"""Which rare branches a schedule has reached, and what it did, as seen on the wire."""

import hashlib
import json

from meterline.metering.series.checked_reads import Torn

RARE = ("lost append", "torn read", "lease taken over", "page split under a reader")


class Branches:
    def __init__(self, service, scheduler, reached):
        self._scheduler, self._reached = scheduler, reached
        self._leases, self._heads_read = {}, {}
        self.story = []
        service.watchers.append(self._note)

    @property
    def digest(self):
        """Equal for two runs that made the same calls at the same instants."""
        return hashlib.sha256(json.dumps(self.story).encode()).hexdigest()

    def _note(self, process, operation, request, reply):
        refusal = reply.get("__type", "").partition("#")[2]
        self.story.append((self._scheduler.time, process.name, operation, request, reply))
        self._reached["calls"] += 1
        item = request.get("Item") or request.get("Key")
        name = item["sk"]["S"] if item and request["TableName"] == "usage" else None
        if operation == "PutItem" and name == "tail":
            self._reached["lost append"] += refusal == "ConditionalCheckFailedException"
        elif name == "lease" and operation != "GetItem" and not refusal:
            self._note_lease(item["pk"]["S"], item.get("holder"))
        elif operation == "BatchGetItem" and process.name.startswith("GET"):
            for each in reply.get("Responses", {}).get("usage", ()):
                if each["sk"]["S"] == "head":
                    self._heads_read[id(process), each["pk"]["S"]] = _commit(each)
        elif operation == "Query" and process.name.startswith("GET"):
            for each in reply.get("Items", ()):
                head = self._heads_read.get((id(process), each["pk"]["S"]))
                self._reached["page split under a reader"] += bool(
                    "next" in each and head and head < _commit(each)
                )

    def _note_lease(self, series, holder):
        before, self._leases[series] = self._leases.get(series), holder
        self._reached["lease taken over"] += bool(before and holder and before != holder)


def _commit(item):
    return int(item.get("commit", {"N": 0})["N"])


def count_torn_reads(monkeypatch, reached):
    """The wire does not show them."""
    make = Torn.__init__
    monkeypatch.setattr(
        Torn, "__init__", lambda torn, *more: (reached.update(["torn read"]), make(torn, *more))[1]
    )
