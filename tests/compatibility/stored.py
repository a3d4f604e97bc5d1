"""Opening a release's fixture on either engine."""

import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import simplejson

from meterline.base.storage import Table, wire
from meterline.base.values.instants import parse
from meterline_cli.local.engines import sqlite_engine
from meterline_cli.local.sqlite_store import item_from
from tests.support.inprocess import FakeClock, Harness

FIXTURES = sorted(each.parent for each in Path(__file__).parent.glob("*/store.sql"))
SECOND_RELEASE = Path(__file__).parent / "format_2_released"
"""What 3b63f92 stored: closed periods, credits, seats with a past, and work of every kind left unfinished."""
OLD_RULES = Path(__file__).parent / "old_rules"
"""Periods that 3b63f92 closed under rules that have been corrected since."""


def recorded(fixture):
    return simplejson.loads((fixture / "replies.json").read_text(), use_decimal=True)


def corrections(fixture):
    """Where the release was wrong: each difference, under its reason. The upgrade page lists them too."""
    path = fixture / "corrected.json"
    return (
        [each for found in json.loads(path.read_text()).values() for each in found] if path.exists() else []
    )


def _loaded(fixture, folder):
    with closing(sqlite3.connect(folder / "store.sqlite")) as db:
        db.executescript((fixture / "store.sql").read_text())
    return sqlite_engine(folder / "store.sqlite", FakeClock(recorded(fixture)["stored_at"]))


def open_on_sqlite(fixture, folder):
    return Harness(_loaded(fixture, folder))


class _Feeds:
    """What the release left in its stream, and then the engine's own."""

    def __init__(self, left, own):
        self._left, self._own = left, own
        while copied := own.read(1000):
            own.acknowledge(copied)

    def read(self, limit):
        self._reading = self._left if self._left.read(1) else self._own
        return self._reading.read(limit)

    def acknowledge(self, records):
        self._reading.acknowledge(records)


def open_on_dynamodb(fixture, folder, engine):
    """The items go in as they are, past today's code."""
    source = _loaded(fixture, folder)
    with source.store.connection() as db:
        for table, body in db.execute("SELECT tbl, body FROM items"):
            name = engine.store.tables[Table(table)]
            engine.store.client.put_item(TableName=name, Item=wire.encode(item_from(body)))
    engine.store.clock.time = parse(recorded(fixture)["stored_at"])
    return Harness(replace(engine, feed=lambda *which: _Feeds(source.feed(*which), engine.feed(*which))))
