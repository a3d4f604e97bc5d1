"""Lambda's event source mappings: feeding a table's changes to a function."""

from collections.abc import Mapping
from typing import Any

from meterline.base.errors import Unavailable
from meterline.base.runtime import Runtime
from meterline_cli.local.feeds import Feed
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import Trigger

_READ_AHEAD = 1000


class StreamPump:
    def __init__(self, trigger: Trigger, feed: Feed, runtime: Runtime) -> None:
        self.name = trigger.function.name
        self.feed = feed
        self._trigger = trigger
        self._runtime = runtime

    def step(self) -> bool:
        """Deliver one batch. Returns whether there was anything to do."""
        trigger = self._trigger
        records = self.feed.read(max(trigger.batch_size, _READ_AHEAD))
        wanted = [
            position
            for position, record in enumerate(records)
            if not trigger.patterns or any(_fits(record, pattern) for pattern in trigger.patterns)
        ]
        if len(wanted) > trigger.batch_size:
            records, wanted = records[: wanted[trigger.batch_size]], wanted[: trigger.batch_size]
        if wanted:
            reply = invoke(trigger.function, {"Records": [records[each] for each in wanted]}, self._runtime)
            if failures := reply["batchItemFailures"]:
                numbers = [record["dynamodb"]["SequenceNumber"] for record in records]
                self.feed.acknowledge(records[: numbers.index(failures[0]["itemIdentifier"])])
                raise Unavailable(f"The {self.name} function left part of its batch for later")
        self.feed.acknowledge(records)
        return bool(records)


def _fits(value: Any, pattern: Any) -> bool:
    if isinstance(pattern, list):
        return value in pattern
    return isinstance(value, Mapping) and all(_fits(value.get(name), each) for name, each in pattern.items())
