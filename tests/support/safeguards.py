"""Ways to break the product, to show that the race and the simulation would notice."""

from dataclasses import replace
from unittest.mock import patch

from meterline.base.storage import Table, partition, wire
from meterline.base.storage.items import parts_of
from meterline.billing.credits.stored import guard_key
from meterline.metering.series import Series
from meterline.metering.series.snapshot import Snapshot

TAIL = Series("", "", "").tail_key.sk


def _without_conditions(applies):
    parameters = wire.write_parameters

    def unconditional(write, table):
        return parameters(replace(write, condition=()) if applies(write.key) else write, table)

    return patch.object(wire, "write_parameters", unconditional)


def _is_tail(key):
    return key.table is Table.USAGE and key.sk == TAIL


def _is_guard(key):
    return key.pk.startswith(partition(parts_of(guard_key("", "").pk)[0]))


REMOVALS = {
    "the tail's condition": lambda: _without_conditions(_is_tail),
    "the spend's guard": lambda: _without_conditions(_is_guard),
    "the torn-read check": lambda: patch.object(Snapshot, "is_newer", lambda *_: False),
}
"""Each makes a patch."""
