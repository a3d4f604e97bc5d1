"""Of the tasks that run side by side, one at a time holds much."""

import threading
import weakref

import pytest

from meterline.base.storage import room
from meterline.base.storage.room import SHARE, make_room
from meterline.metering.events import Content
from meterline.metering.meters import Meter
from meterline.metering.meters.groups import Groups, Measure
from meterline_cli.local.engines import sqlite_engine
from tests.support.inprocess import FakeClock


@pytest.fixture
def store():
    store = sqlite_engine(":memory:", FakeClock()).store
    store.threads = 8
    return store


class Crowd:
    """Notes how many threads were inside at once."""

    def __init__(self):
        self.inside, self.most = set(), 0

    def stay(self):
        self.inside.add(threading.get_ident())
        threading.Event().wait(0.005)
        self.most = max(self.most, len(self.inside))
        self.inside.remove(threading.get_ident())


def test_small_tasks_run_side_by_side(store):
    all_there = threading.Barrier(8, timeout=30)

    def work(_):
        make_room(SHARE)
        return all_there.wait()

    assert sorted(store.each(work, range(8))) == list(range(8))


def test_large_tasks_take_turns_however_they_are_nested(store):
    crowd = Crowd()

    def inner(number):
        make_room(SHARE + 1)
        crowd.stay()
        return number

    def outer(number):
        make_room(number % 2 * (SHARE + 1))
        return sum(store.each(inner, range(4)))

    assert (store.each(outer, range(10)), crowd.most) == ([6] * 10, 1)


@pytest.mark.parametrize(
    "measure", [Measure((Meter(operation="unique_count", property="id"),)), Measure((Meter(),), ("id",))]
)
def test_distinct_values_and_groups_count_as_held(store, monkeypatch, measure):
    monkeypatch.setattr(room, "SHARE", 10_000)
    crowd = Crowd()

    def fold(_):
        groups = Groups(measure)
        for number in range(200):
            groups.add(Content("acme", 0, f'{{"id":"{number}"}}'))
        crowd.stay()

    store.each(fold, range(8))
    assert crowd.most == 1


def test_a_task_that_fails_gives_up_its_turn_and_what_it_held(store):
    held, alive, all_there = [], [], threading.Barrier(8, timeout=30)

    def work(_):
        all_there.wait()
        make_room(SHARE + 1)
        alive.append(sum(1 for each in held if each()))
        large = Crowd()
        held.append(weakref.ref(large))
        raise ValueError("too wide")

    with pytest.raises(ValueError, match="too wide"):
        store.each(work, range(8))
    assert alive == [0] * 8
