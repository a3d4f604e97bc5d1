import re
from contextlib import suppress
from dataclasses import replace

import pytest

from meterline.base.clock import DAY, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import Delete, Key, Put, Table
from meterline.metering.rollup import refine
from meterline.metering.series import pages
from tests.support.audits import audit
from tests.support.client import event
from tests.support.inprocess import Harness
from tests.support.layouts import keep_format_1, shrink
from tests.support.piecemeal import PiecemealStore


@pytest.fixture(params=["format 1", "all grains"])
def layout(request, local, monkeypatch):
    """For tests that damage a bucket of each grain."""
    if request.param == "format 1":
        keep_format_1(local)
    monkeypatch.setattr(refine, "CROWDED", dict.fromkeys(refine.CROWDED, 0))


@pytest.fixture
def total(api):
    total = api.aggregator()
    api.batch(
        [event("a", v=1), event("b", "2025-01-15T12:07Z", v=2), event("c", "2025-03-01", "globex", v=4)]
    )
    return total


def items(stack, prefix="", table=Table.USAGE):
    found = (item for page in stack.store.pages(table) for item in page if item["sk"].startswith(prefix))
    return {
        Key(table, item["pk"], item["sk"]): item
        for item in sorted(found, key=lambda each: (each["pk"], each["sk"]))
    }


def assert_mends(stack, total, expected=(3, 4)):
    before = items(stack)
    assert audit(stack)
    assert items(stack) == before
    assert audit(stack, repair=True)
    assert audit(stack) == []
    api = stack.api
    assert (api.total(total), api.total(total, "globex")) == expected
    assert api.across(total, "timeseries", start_date="2025-01-15T12:00:01Z")["total"] == sum(expected)


def test_sound_usage_has_no_findings_even_while_it_is_being_built(stack, total):
    stack.automatic = False
    stack.api.aggregator(property="other")
    assert audit(stack) == []


def test_lost_stream_records_are_mended(stack, total):
    stack.automatic = False
    stack.api.send(event("new", v=8), event("a", v=16), event("b", "2025-04-01", "globex", v=32))
    stack.api.erase("c")
    stack.take_records()
    assert_mends(stack, total, (24, 32))


def test_an_emptied_usage_table_is_rebuilt(stack, total):
    for key in items(stack):
        stack.store.write(Delete(key))
    assert_mends(stack, total)


@pytest.mark.parametrize("kind", ["head", "M#", "d#", "h#", "m#"])
@pytest.mark.parametrize("damage", ["value", "count", "garbage", "bounds", "gone"])
def test_a_damaged_tally_is_mended(local, layout, kind, damage):
    total = local.api.aggregator()
    local.api.batch(
        [event("a", v=1), event("b", "2025-01-15T12:07Z", v=2), event("c", "2025-03-01", "globex", v=4)]
    )
    key, item = next(iter(items(local, kind).items()))
    changes = {
        "value": {"meters": item["meters"].replace('"]', '9"]')},
        "count": {"events": 99},
        "garbage": {"meters": "{"},
        "bounds": {"last": 0},
    }
    local.store.write(Put(key, {**item, **changes[damage]}) if damage in changes else Delete(key))
    assert_mends(local, total)


@pytest.mark.parametrize("record", ['{"id":"a","v":1000}', "{"])
def test_a_damaged_row_is_mended(stack, total, record):
    key, item = next(iter(items(stack, "r#").items()))
    first, *rest = pages.unpacked("acme", item["rows"])
    changed = replace(first, content=replace(first.content, text=record))
    stack.store.write(Put(key, {**item, "rows": pages.packed([changed, *rest])}))
    assert_mends(stack, total)


@pytest.mark.parametrize("record", ['{"id":"c","v":1000}', "{"])
def test_a_damaged_row_that_stands_alone_is_mended(stack, total, record):
    ((key, item),) = (each for each in items(stack, "r#").items() if "record" in each[1])
    stack.store.write(Put(key, {**item, "record": record}))
    assert_mends(stack, total)


@pytest.mark.parametrize("damage", ["garbage", "gone", "emptied", "commit", "twice", "page"])
def test_a_damaged_tail_or_page_is_mended(local, damage):
    total = local.api.aggregator()
    local.api.batch([event("a", v=1), event("b", v=2), event("c", customer="globex", v=4)])
    local.api.send(event("d", v=8))
    (key, tail), (page_key, page) = (next(iter(items(local, kind).items())) for kind in ("tail", "r#"))
    local.store.write(
        {
            "garbage": Put(key, {**tail, "rows": b"x"}),
            "gone": Delete(key),
            "emptied": Put(key, {**tail, "rows": b""}),
            "commit": Put(key, {**tail, "commit": 1}),
            "twice": Put(key, {**tail, "rows": page["rows"]}),
            "page": Put(page_key, {**page, "rows": b"x"}),
        }[damage]
    )
    assert_mends(local, total, (11, 4))


def test_an_audit_in_the_middle_of_a_commit_mends_nothing(sqlite, monkeypatch):
    shrink(monkeypatch)
    stack = Harness(sqlite, store=PiecemealStore)
    total, findings = stack.api.aggregator(), []
    stack.api.batch([event(n, v=1) for n in range(5)])
    stack.automatic = False
    for calls in range(8, 24):
        stack.api.send(event(0, 1736942430000 + calls * 40_000_000, v=1))
        stack.hook.after_calls(calls, lambda: findings.extend(audit(stack, repair=True)))
        with suppress(Unavailable):
            stack.drain()
        stack.hook.before = None
        stack.drain()
        assert (stack.api.total(total), audit(stack)) == (5, [])
    assert [each for each in findings if "lies below" in each or "tail" in each] == []


def test_a_bucket_without_rows_is_removed(stack, total):
    key, item = next(iter(items(stack, "d#").items()))
    stack.store.write(Put(key._replace(sk=f"d#{int(key.sk[2:]) + DAY:018d}"), item))
    assert_mends(stack, total)


def test_usage_follows_an_events_table_that_was_put_back_to_an_earlier_time(stack, total):
    earlier = items(stack, table=Table.EVENTS)
    stack.api.send(event("a", "2025-05-01", v=50), event("later", v=100))
    for key in items(stack, table=Table.EVENTS):
        stack.store.write(Put(key, earlier[key]) if key in earlier else Delete(key))
    stack.take_records()
    assert_mends(stack, total)
    stack.api.send(event("later", v=10))
    assert stack.api.total(total) == 13


def test_an_event_that_is_still_in_the_stream_is_no_difference(stack, total):
    stack.automatic = False
    stack.api.send(event("new", v=8))
    due = stack.clock.now() + 5 * SECOND

    def catch_up_when_due(*_):
        if stack.clock.now() > due:
            stack.hook.before = None
            stack.drain()

    stack.hook.before = catch_up_when_due
    assert audit(stack, settle=15 * SECOND) == []


@pytest.mark.parametrize("repair", [False, True])
def test_traffic_at_any_point_of_an_audit_is_neither_reported_nor_harmed(local, repair):
    total = local.api.aggregator()
    local.api.batch([event("a", v=1), event("b", v=2)])
    for calls in range(30):
        moved = event("a", 1736942430000 + (calls + 1) * 40_000_000, v=calls)
        local.hook.after_calls(calls % 20, lambda moved=moved: local.api.send(moved))
        assert audit(local, repair) == []
        local.hook.before = None
        local.api.send(moved)
        assert local.api.total(total) == calls + 2


@pytest.mark.parametrize(("operation", "expected"), [("max", 2), ("min", 1), ("average", 1.5), ("latest", 2)])
def test_every_operation_is_recounted(local, layout, operation, expected):
    aggregator = local.api.aggregator(operation)
    local.api.batch([event("a", v=1), event("b", v=2)])
    for key, item in items(local).items():
        if "meters" in item:
            local.store.write(Put(key, {**item, "meters": re.sub(r',"\d"', ',"77"', item["meters"])}))
    assert local.api.total(aggregator) != expected
    assert len(audit(local, repair=True)) == 5
    assert (local.api.total(aggregator), audit(local)) == (expected, [])
