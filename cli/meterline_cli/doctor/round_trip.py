"""One event, sent, counted and deleted through the API as a client would."""

from collections.abc import Callable

import httpx

from meterline.base.clock import DAY, SECOND
from meterline.base.values.ids import new_id
from meterline.base.values.instants import iso
from meterline_cli.deployment import Deployment
from meterline_cli.doctor import Result, failed, not_checked, passed
from meterline_cli.doctor.replies import Reply, ask
from meterline_cli.doctor.settings import publish_command
from meterline_cli.doctor.triggers import log_of
from meterline_cli.output import note, printable

_EVENT_TYPE = "doctor"
_PAUSE = 2 * SECOND


class RoundTrip:
    def __init__(self, deployment: Deployment, http: httpx.Client, key: str, patience: int) -> None:
        """`patience` is for each step."""
        self._deployment = deployment
        self._http = http
        self._key = key
        self._patience = patience
        self._began = deployment.clock.now()
        self._name = new_id("doctor", self._began)
        """Of both the customer and the record, so that no other run's event is counted."""
        self._stored = False

    def count(self) -> Result:
        listed = self._ask("GET", "/v1/aggregators")
        if listed.status != 200:
            return self._refusal("listing aggregators", listed)
        known = [each["id"] for each in listed.field("data") or () if each["entity"] == _EVENT_TYPE]
        if not known:
            made = self._ask("POST", "/v1/aggregators", {"entity": _EVENT_TYPE, "operation": "count"})
            if made.status != 201:
                return self._refusal("creating an aggregator", made)
            known = [made.field("id")]
        event = {
            "customer_id": self._name,
            "event_type": _EVENT_TYPE,
            "timestamp": iso(self._began),
            "record": {"id": self._name},
        }
        sent = self._ask("POST", "/v1/events", event)
        if sent.status != 201:
            return self._refusal("sending an event", sent)
        self._stored = True
        return self._await_usage(known[0])

    def _await_usage(self, aggregator_id: str) -> Result:
        clock = self._deployment.clock
        sent_at = clock.now()
        dates = httpx.QueryParams(start_date=iso(self._began - DAY), end_date=iso(self._began + DAY))
        path = f"/v1/customers/{self._name}/usage/{aggregator_id}?{dates}"
        usage = self._ask("GET", path, early=lambda reply: reply.field("total") == 0)
        if usage.status != 200:
            return self._refusal("reading usage", usage)
        seconds = (clock.now() - sent_at) / SECOND
        if usage.field("total") == 1:
            return passed(f"an event was counted within {seconds:.1f} s")
        return failed(
            f"one event was stored, but after {seconds:.0f} s its usage is {usage.field('total')}",
            f"mend RollupTrigger or what {log_of(self._deployment)} shows;"
            f" then run `meterline audit --repair --stack {self._deployment.name}`",
        )

    def delete(self) -> Result:
        if not self._stored:
            return not_checked("no event could be sent to delete")
        deletion = {"matching": "record_ids", "record_ids": [self._name], "event_type": _EVENT_TYPE}
        reply = ask(self._http, "DELETE", "/v1/events", self._key, deletion)
        counts = [1]
        if reply.may_pass:
            reply = self._ask("DELETE", "/v1/events", deletion)
            counts = [0, 1]  # a try whose reply was lost may have deleted it
        if reply.status == 200 and reply.body in counts:
            return passed("the event was deleted")
        if reply.status in (400, 403, 405, 411):
            fix = "let any proxy, CDN or firewall in front of the API pass on a DELETE with its body"
            return failed(f"it got {reply}", fix)
        return self._refusal("it did not delete the event, and", reply)

    def _ask(
        self, method: str, path: str, body: object = None, early: Callable[[Reply], bool] = lambda _: False
    ) -> Reply:
        """The first reply that waiting would not change, or else the last."""
        clock = self._deployment.clock
        give_up = clock.now() + self._patience
        noted = False
        while True:
            reply = ask(self._http, method, path, self._key, body)
            if not (reply.may_pass or early(reply)) or clock.now() >= give_up:
                return reply
            if reply.may_pass and not noted:
                note(f"Waiting, after {printable(reply)}")
                noted = True
            clock.sleep(_PAUSE)

    def _refusal(self, step: str, reply: Reply) -> Result:
        if reply.status == 401:
            fix = "give --url the address of this stack, and let any proxy pass on the Authorization header"
        elif "not active at the gateway" in reply.message:
            fix = (
                "run this again in a few minutes; if it stays, set the API key source to AUTHORIZER"
                f" and run `{publish_command(self._deployment)}`"
            )
        else:
            fix = f"mend what {log_of(self._deployment)} shows"
        return failed(f"{step} got {reply}", fix)
