"""The handlers in this process, on fresh tables of an emulator."""

import secrets
from collections.abc import Callable, Sequence
from typing import Any

from meterline.base.clock import SystemClock
from meterline.base.storage import Table, chunks
from meterline.base.values import exact_json
from meterline_cli.local.engines import Engine, dynamodb_engine
from meterline_cli.local.gateway import HttpRequest
from meterline_cli.local.invoke import invoke
from meterline_cli.local.stack import LocalStack
from meterline_cli.local.template import template

CALLER = {"workspace": "default", "scopes": "admin"}


def generated(number: int, step: int = 400, customer: str = "acme") -> dict[str, Any]:
    """An event like those of the Azure trace; `step` is the milliseconds between two."""
    record = {"id": number, "context": number % 4000, "generated": number % 90}
    return {
        "customer_id": customer,
        "event_type": "call",
        "timestamp": 1735689600000 + number * step,
        "record": record,
    }


class Rig:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.stack = LocalStack(engine)

    @classmethod
    def on(cls, url: str, aggregators: int = 1) -> "Rig":
        rig = cls(dynamodb_engine(url, SystemClock(), prefix=secrets.token_hex(4)))
        for number in range(aggregators):
            where = {"fields": [{"property": "generated", "operator": "gte", "value": number}]}
            rig.call(
                "POST",
                "/v1/aggregators",
                {"entity": "call", "operation": "sum", "property": "context", "where": where},
            )
        rig.stack.drain()
        return rig

    def prepared(self, method: str, target: str, body: object = None) -> Callable[..., Any]:
        """A call to the route's handler, with the event built beforehand."""
        request = HttpRequest(method, target, {}, exact_json.dumps(body).encode())
        endpoint, event = self.stack.gateway.proxy_event(request, CALLER)

        def call(may_wait: bool = False) -> Any:
            reply = invoke(endpoint.function, event, self.stack.runtime)
            assert reply["statusCode"] < 300 or (may_wait and reply["statusCode"] == 503), reply["body"]
            return reply

        return call

    def call(self, method: str, target: str, body: object = None) -> Any:
        return exact_json.loads(self.prepared(method, target, body)()["body"])

    def take_records(self) -> list[dict[str, Any]]:
        feed = next(pump.feed for pump in self.stack.streams if pump.name == "rollup")
        taken = []
        while records := feed.read(1000):
            feed.acknowledge(records)
            taken += records
        return taken

    def roll_up(self, records: Sequence[dict[str, Any]], size: int | None = None) -> None:
        (trigger,) = (each for each in template().triggers if each.table is Table.EVENTS)
        for batch in chunks(records, size or trigger.batch_size):
            assert not invoke(trigger.function, {"Records": batch}, self.stack.runtime)["batchItemFailures"]

    def counted(self) -> int:
        return int(self.call("GET", "/v1/events?event_type=call&take=0")["meta"]["total"])
