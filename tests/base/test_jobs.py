"""Jobs share the backfill function fairly, between workspaces and within one."""

import pytest

from meterline.base.clock import SECOND
from meterline.base.errors import Unavailable
from meterline.base.jobs import SHIFT
from meterline.metering.meters import Meter
from meterline.metering.meters.builds import BUILDS
from meterline.metering.rollup import backfill
from tests.support.client import event


@pytest.fixture
def slow_builds(stack, monkeypatch):
    """Each event takes a build a second."""
    measure = Meter.measure
    monkeypatch.setattr(backfill, "STEP_ROWS", 1)

    def begin():
        stack.automatic = False
        monkeypatch.setattr(Meter, "measure", lambda *given: (stack.clock.sleep(SECOND), measure(*given))[1])

    return begin


def send(api, event_type, count):
    api.batch([{**event(f"e{number}", v=1), "event_type": event_type} for number in range(count)])


def run_batch(stack):
    stack.deliver(woken(stack), "BackfillFunction")
    return {(each.value.workspace, each.value.event_type) for each in BUILDS.all(stack.store)}


def test_many_long_jobs_keep_another_workspace_waiting_for_one_shift(stack, slow_builds):
    api, other, kinds = stack.api, stack.client("other"), ["a", "b", "c", "d"]
    for each in kinds:
        send(api, each, 40)
    send(other, "call", 2)
    slow_builds()
    ours = [api.aggregator(entity=each) for each in kinds]
    other.aggregator()
    began = stack.clock.now()
    assert run_batch(stack) == {("default", each) for each in kinds}
    assert stack.clock.now() - began < 2 * SHIFT
    stack.drain()
    assert list(BUILDS.all(stack.store)) == []
    assert [api.total(each) for each in ours] == [40] * 4


def test_a_short_job_is_not_starved_by_a_long_one_of_its_workspace(stack, slow_builds):
    send(stack.api, "long", 70)
    send(stack.api, "short", 2)
    slow_builds()
    for each in ("long", "short"):
        stack.api.aggregator(entity=each)
    assert run_batch(stack) == {("default", "long"), ("default", "short")}
    assert run_batch(stack) == {("default", "long")}


def woken(stack):
    return [each for each in stack.take_records("backfill") if "wake" in each["dynamodb"].get("NewImage", {})]


def test_a_failing_job_does_not_hold_up_one_that_is_ahead_of_it_in_the_stream(local, monkeypatch):
    api, other = local.api, local.client("other")
    for kind, count in (("long", 30), ("bad", 1)):
        api.batch([event(f"e{n}", event_type=kind, v=1) for n in range(count)])
    other.batch([event("e", v=1)])
    local.automatic = False
    measure, build = Meter.measure, backfill.build
    monkeypatch.setattr(backfill, "STEP_ROWS", 1)
    monkeypatch.setattr(Meter, "measure", lambda *given: (local.clock.sleep(SECOND), measure(*given))[1])

    def failing(store, series):
        if series.event_type == "bad":
            raise Unavailable("throttled")
        build(store, series)

    monkeypatch.setattr(backfill, "build", failing)
    api.aggregator(entity="long"), api.aggregator(entity="bad")
    first = woken(local)
    other.aggregator()
    assert local.deliver(first, "BackfillFunction") == {"batchItemFailures": []}
    waiting = woken(local)  # the other workspace's job, then the two that were queued again
    for _ in range(5):
        local.deliver(waiting, "BackfillFunction")
    assert "other" not in {each.value.workspace for each in BUILDS.all(local.store)}
