"""Input within the limits takes work in proportion to it, and keeps no other workspace waiting."""

from contextlib import contextmanager

import pytest

from meterline.base.clock import SECOND
from meterline.base.storage import chunks
from meterline.base.values import elements
from tests.support.audits import audit
from tests.support.client import EVER, amounts, event, group, tiers, where
from tests.support.layouts import noise
from tests.support.work import WorkingStack

DATE = "2025-06-02"


@pytest.fixture
def stack():
    return WorkingStack()


@contextmanager
def with_a_neighbour(stack):
    """Another workspace's event waits in the stream behind whatever the block sends."""
    other = stack.client("other")
    total = other.aggregator()
    stack.automatic = False
    yield lambda: other.send(event("theirs", v=7))
    assert other.total(total) == 7


def load(stack, events):
    for batch in chunks(events, 5000):
        stack.api.batch(batch)


def distinct(api, operation, count, **fields):
    """Aggregators that all match every event, and share no meter."""
    return [api.aggregator(operation, where=where("v", "gte", -n), **fields) for n in range(count)]


@pytest.mark.parametrize(("events", "meters"), [pytest.param(50_000, 12, marks=pytest.mark.soak), (3000, 99)])
def test_a_delete_on_a_crowded_date_reads_only_what_it_must(stack, events, meters):
    latest = distinct(stack.api, "latest", meters)
    load(stack, [event(f"{n:05}", DATE, v=n) for n in range(events)])
    with with_a_neighbour(stack) as send:
        stack.api.erase(f"{events - 1:05}")
        send()
        assert stack.work_of(lambda: stack.invocations("rollup", 1))["items"] < 100
    assert {stack.api.total(each) for each in (latest[0], latest[-1])} == {events - 2}


def test_a_maximum_that_cannot_be_found_in_time_is_left_to_the_backfill(stack):
    highest = distinct(stack.api, "max", 3)
    load(stack, [event(n, DATE, v=n, note=str(hash(str(n))) * 2) for n in range(5000)])
    with with_a_neighbour(stack) as send:
        stack.api.erase(4999)
        send()
        stack.engine.slowness = 200
        stack.invocations("rollup", 1)
    stack.engine.slowness = 1
    assert stack.api.total(highest[0]) == 4998
    assert stack.invocations("backfill", 3)
    assert (stack.api.total(highest[2]), audit(stack)) == (4998, [])


def test_deleting_the_highest_values_under_a_threshold_reads_the_date_once(stack):
    stack.api.aggregator("max", thresholds=[{"threshold_value": 10**9}])
    load(stack, [event(f"{n:04}", DATE, v=n, note=noise(700, n)) for n in range(2000)])
    with with_a_neighbour(stack) as send:
        stack.api.erase(*(f"{1999 - n:04}" for n in range(6)))
        send()
        stack.engine.slowness = 20  # so that one reading takes over a second
        assert stack.work_of(lambda: stack.invocations("rollup", 1))["items"] < 3 * 2000


def test_a_threshold_that_is_being_built_reads_the_rows_once_for_a_batch(stack):
    load(stack, [event(n, f"{DATE}T10:{n % 60:02}:00Z", v=1, note=noise(700, n)) for n in range(2000)])
    with with_a_neighbour(stack) as send:
        stack.api.aggregator(thresholds=[{"threshold_value": 10**9}])
        stack.api.batch([event(f"new {n}", "2025-06-15T09:00:00Z", v=1) for n in range(6)])
        send()
        stack.engine.slowness = 20
        assert stack.work_of(lambda: stack.invocations("rollup", 1))["items"] < 3 * 2000


def test_a_day_that_cannot_be_refined_in_time_does_not_slow_every_later_commit(stack):
    total = stack.api.aggregator()
    load(stack, [event("late", f"{DATE}T23:00:00Z", v=1)])
    load(stack, [event(n, f"{DATE}T01:00:00Z", v=1, note=noise(700, n)) for n in range(95)])

    def slowly(call, arguments):
        is_the_whole_day = call == "query" and arguments[1] > 8
        stack.clock.sleep(6 * SECOND * is_the_whole_day)

    stack.hook.before = slowly
    works = [
        stack.work_of(
            lambda n=n: stack.api.send(event(f"new {n}", f"{DATE}T23:00:00Z", v=1, note=noise(2000)))
        )
        for n in range(2)
    ]
    stack.hook.before = None
    assert works[1]["items"] < works[0]["items"] - 5
    assert stack.api.total(total, end_date=f"{DATE}T02:00:00Z") == 95


def test_many_subscriptions_to_many_groups_are_read_once_for_a_batch(stack):
    api = stack.api
    api.customer()
    groups = [group(f"g{n}", where("model", "equals", f"m{n}"), tiers((None, n + 1))) for n in range(40)]
    for _ in range(25):  # each on an aggregator of its own, as two cannot bill the same usage
        api.subscribe(api.product(api.aggregator(), *groups))
    with with_a_neighbour(stack) as send:
        for n in range(50):
            api.post("/v1/events", event(n, v=2, model=f"m{n % 40}"), with_price_calculation="true")
        send()
        work = stack.work_of(lambda: stack.invocations("rollup", 1))
    work += stack.work_of(lambda: stack.invocations("backfill", 2))
    assert work["calls"] < 10 * 50
    assert amounts(api.get("/v1/events/prices", record_id=39)[0]) == [80] * 25


def test_a_long_array_is_converted_once_for_all_comparisons(stack, monkeypatch):
    def long_filter(last):
        tests = [("contains", "x"), ("gt", 10**6), ("equals", "y"), ("lt", "1971-01-01"), ("endsWith", "z")]
        fields = [where("tags", *tests[n % 5])["fields"][0] for n in range(280)]
        return {"conditional": "or", "fields": [*fields, *where("tags", "equals", last)["fields"]]}

    counts = [stack.api.aggregator("count", where=long_filter(f"t{3999 + n}")) for n in range(10)]
    converted, text_of = [], elements.text_of
    monkeypatch.setattr(elements, "text_of", lambda value: converted.append(value) or text_of(value))
    with with_a_neighbour(stack) as send:
        stack.api.batch([event(n, tags=[f"t{k}" for k in range(4000)]) for n in range(20)])
        send()
        stack.invocations("rollup", 1)
    assert 0 < len(converted) <= 2 * 20 * 4000
    assert [stack.api.total(each) for each in counts[:2]] == [20, 0]


def test_a_backfill_over_many_watched_customers_saves_its_place(stack):
    api = stack.api
    api.listen()
    distinct(api, "sum", 3, thresholds=[{"threshold_value": 10**6}], default_interval_period="days")
    load(
        stack,
        [event(f"{c}/{d}", f"2025-06-{d:02}", f"c{c}", v=1) for c in range(400) for d in range(1, 15, 2)],
    )
    with with_a_neighbour(stack) as send:
        stack.engine.slowness = 10  # so that a shift ends after fewer than 50 customers
        new = api.aggregator("max")
        send()
        stack.invocations("rollup", 1)
    theirs = stack.client("other").aggregator("count")
    for _ in range(3):
        stack.pumps["backfill"].step()
    assert stack.client("other").get(f"/v1/aggregators/{theirs}")["status"] == "ready"
    assert api.get(f"/v1/aggregators/{new}")["status"] == "building"
    assert stack.invocations("backfill", 40) > 1
    assert api.get(f"/v1/aggregators/{new}")["status"] == "ready"


def test_wide_states_are_built_in_transactions_that_fit(stack):
    api, slashes = stack.api, "\\" * 196
    load(stack, [event(f"{n:04}{slashes}", f"2025-0{n % 6 + 1}-{n % 28 + 1:02}", v=n) for n in range(168)])
    with with_a_neighbour(stack) as send:
        latest = distinct(api, "latest", 99)
        theirs = stack.client("other").aggregator("count")
        send()
        stack.invocations("rollup", 1)
        work = stack.work_of(lambda: stack.invocations("backfill", 120))
    assert work["largest transaction"] < 512 * 1024
    assert stack.client("other").get(f"/v1/aggregators/{theirs}")["status"] == "ready"
    assert {api.get(f"/v1/aggregators/{each}")["status"] for each in latest} == {"ready"}
    assert (api.total(latest[-1]), audit(stack)) == (167, [])


def page_through(api, **query):
    ids, cursor = [], None
    while True:
        page = api.get("/v1/events", event_type="call", cursor=cursor, **query)
        ids += [each["record_id"] for each in page["data"]]
        if not (cursor := page["next_cursor"]):
            return ids


def test_paging_through_one_date_reads_each_page_of_rows_about_once(stack):
    load(stack, [event(n, DATE, v=n) for n in range(10_000)])
    found = []
    with with_a_neighbour(stack) as send:
        send()
        work = stack.work_of(lambda: found.extend(page_through(stack.api, take=100)))
        stack.invocations("rollup", 1)
    assert sorted(map(int, found)) == list(range(10_000))
    assert work["items"] < 5000


def test_the_first_page_of_many_customers_on_one_date_visits_few_of_them(stack):
    load(stack, [event(n, DATE, f"c{n}", v=n) for n in range(5000)])
    with with_a_neighbour(stack) as send:
        send()
        stack.invocations("rollup", 1)
    stack.clock.move_to("2025-06-16")
    work = stack.work_of(lambda: stack.api.get("/v1/events", event_type="call", take=100))
    assert work["calls"] < 600


def test_an_export_takes_thousands_of_events_in_a_request(stack):
    load(stack, [event(n, f"2025-06-02T10:{n % 60:02}:00Z", f"c{n % 20}", v=n) for n in range(12_000)])
    found = []
    with with_a_neighbour(stack) as send:
        send()
        work = stack.work_of(lambda: found.extend(page_through(stack.api, limit=5000, **EVER)))
        stack.invocations("rollup", 1)
    assert sorted(map(int, found)) == list(range(12_000))
    assert work["calls"] < 500
