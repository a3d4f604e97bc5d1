"""Statements together with renamed customers, lost data, restores and long delays."""

from random import Random
from types import SimpleNamespace

import pytest

from meterline.base.auth import Caller
from meterline.base.clock import DAY, HOUR
from meterline.base.storage import Delete, Key, Put, Table
from meterline.base.storage.items import parts_of
from meterline.metering.events.ingest import ingest
from meterline.metering.events.schema import SentEvent, accept
from meterline.metering.series import Series
from meterline_cli import workspace_admin
from meterline_cli.commands import restore
from meterline_cli.local.engines import sqlite_engine
from tests.support.audits import audit
from tests.support.client import amounts, event, group, tiers, where
from tests.support.inprocess import FakeClock, Harness

UNIT = tiers((None, 100))


def run_schedule(stack, after=0):
    stack.clock.sleep(after)
    stack.stack.run_schedules()
    stack.drain()


def billed(api):
    return sum(each["amount_excluding_tax"] for each in api.statements())


def every(period, count=1):
    return {"prices": UNIT, "billing_interval": {"period": period, "count": count}}


def test_merging_two_customers_does_not_bill_closed_usage_again(local):
    api = local.api
    product = api.product(api.aggregator(), UNIT)
    api.customer("acme")
    api.customer("globex")
    kept, merged = (api.subscribe(product, name, "2025-05-01") for name in ("acme", "globex"))
    api.send(event("a", "2025-05-10", "acme", v=1), event("g", "2025-05-10", "globex", v=50))
    api.close(kept)
    api.close(merged)
    api.delete(f"/v2/subscriptions/{merged}")
    api.delete("/v1/customers/globex")
    api.put("/v1/customers/acme", {"previous_external_ids": ["globex"]})
    api.close(kept)
    assert billed(api) == 5100


def test_a_customer_that_is_made_again_is_not_billed_again(local):
    api = local.api
    product = api.product(api.aggregator(), UNIT)
    api.send(event("a", "2025-05-10", v=1))
    for _ in range(2):
        api.customer()
        api.close(subscription := api.subscribe(product, starts_at="2025-05-01"))
        api.delete(f"/v2/subscriptions/{subscription}")
        api.delete("/v1/customers/acme")
    assert billed(api) == 100


@pytest.mark.parametrize(("type", "late", "expected"), [("metered", 300, 5700), ("licensed", 0, 10_500)])
def test_a_name_is_left_out_only_for_the_time_that_was_billed(local, type, late, expected):
    api = local.api
    product = api.product(api.aggregator(type=type), UNIT)
    api.customer("globex")
    api.send(event("a", "2025-04-10", "acme", v=1), event("g", "2025-04-10", "globex", v=50))
    api.close(first := api.subscribe(product, "globex", "2025-04-01"), until="2025-05-01")
    api.delete(f"/v2/subscriptions/{first}")
    api.delete("/v1/customers/globex")
    api.customer("acme", previous_external_ids=["globex"])
    second = api.subscribe(product, "acme", "2025-04-01")
    if late:
        assert amounts(api.price(event("billed time", "2025-04-11", "globex", v=9))) == [0]
        assert amounts(api.price(event("own", "2025-04-11", "acme", v=3))) == [late]
    api.send(event("may", "2025-05-10", "globex", v=3))
    api.close(second)
    assert (billed(api), audit(local)) == (expected, [])


@pytest.mark.logs("could not be closed: NotReady")
def test_nothing_is_closed_from_an_emptied_usage_table_before_the_first_statement(local):
    api = local.api
    run_schedule(local)  # as on any new stack, before there is a subscription
    api.sell(UNIT, starts_at="2025-05-01")
    api.send(event("a", "2025-05-10", v=7))
    for item in [item for page in local.store.pages(Table.USAGE) for item in page]:
        local.store.write(Delete(Key(Table.USAGE, item["pk"], item["sk"])))
    run_schedule(local, 4 * DAY)
    assert [each["total_amount"] for each in api.statements()] == []


@pytest.mark.logs("could not be closed: NotReady")
def test_the_schedule_credits_nothing_while_a_restore_is_copying(local):
    """A scan of DynamoDB gives partitions in any order. Here the seal comes last."""
    api = local.api
    subscription = api.sell(UNIT, starts_at="2025-05-01")
    api.send(event("a", "2025-05-10", v=7))
    api.cancel(subscription, cancel_at="2025-06-01")
    run_schedule(local, 4 * DAY)
    assert billed(api) == 700
    local.clock.sleep(2 * DAY)

    new = Harness(sqlite_engine(":memory:", local.clock))
    for table in Table:
        for item in [item for page in new.store.pages(table) for item in page]:
            new.store.write(Delete(Key(table, item["pk"], item["sk"])))

    def pages(table):
        items = [item for page in local.store.pages(table) for item in page]
        yield [each for each in items if "usage seal" not in each["pk"]]
        yield [each for each in items if "usage seal" in each["pk"]]

    restore._begin(new.store, "events control")
    restore._copy(SimpleNamespace(pages=pages), new.store, lambda _: new.stack.run_schedules())
    new.drain()
    assert [each["total_amount"] for each in new.client().statements()] == [700]


def test_a_late_event_is_billed_when_the_delay_puts_the_next_statement_past_400_days(local):
    api = local.api
    workspace_admin.update(local.store, "default", close_after=45 * DAY)
    subscription = api.sell(every("years"), starts_at="2024-06-14")
    api.close(subscription)
    api.send(event("late", "2025-06-01", v=1))
    for _ in range(43):
        run_schedule(local, 10 * DAY)
    assert len([each for each in api.statements() if each["lines"]]) == 2
    assert billed(api) == 100


def test_a_statement_of_adjustments_alone_does_not_end_the_daily_looks(local):
    api = local.api
    api.sell(every("years", 2), starts_at="2023-06-14")
    run_schedule(local, 4 * DAY)
    local.clock.sleep(345 * DAY)
    api.send(event("late", "2025-06-01", v=1))
    run_schedule(local, 2 * DAY)
    assert billed(api) == 100
    api.send(event("later", "2025-06-01", v=1))  # 347 days after its period was closed
    for _ in range(40):
        run_schedule(local, 10 * DAY)
    assert billed(api) == 200


def test_a_lost_stream_record_does_not_take_the_counted_version_of_a_seat_out_of_the_past(local):
    api = local.api
    api.customer()
    seats = api.product(api.aggregator(type="licensed"), UNIT, type="seat")
    subscription = api.subscribe(seats, starts_at="2025-05-01")
    api.send(event("team", "2025-04-01", v=1))
    api.close(subscription)
    local.automatic = False
    api.send(event("team", "2025-04-01", v=50))  # holds from 15 June
    local.take_records()
    local.clock.sleep(HOUR)
    api.send(event("team", "2025-04-01", v=2))
    local.drain()
    audit(local, repair=True)
    api.close(subscription)
    assert billed(api) == 100


def test_terms_that_are_accepted_can_be_closed_whatever_their_digits(local):
    api, digits = local.api, Random(1)
    api.customer()
    aggregator = api.aggregator()

    def product():
        groups = []
        for number in range(30):
            ends = [*sorted(digits.randrange(10**37) for _ in range(49)), None]
            prices = tiers(*((end, 10**37) for end in ends), unit_count=100_003)
            groups.append(group(f"g{number}", where("r", "equals", number), prices))
        return {"id": api.product(aggregator, *groups)}

    fields = {"customer_id": "acme", "starts_at": "2025-05-01", "products": [product() for _ in range(3)]}
    subscription = api.post("/v2/subscriptions", fields)["id"]
    api.batch([event(number, "2025-05-10", v=10**37, r=number) for number in range(30)])
    assert len(api.close(subscription)) == 1


def test_a_backtest_leaves_out_usage_from_before_a_short_first_period(local):
    api, prices = local.api, tiers((5, 0), (None, 100))
    api.customer()
    product = api.product(api.aggregator(), prices)
    fields = {"customer_id": "acme", "starts_at": "2025-05-20", "billing_cycle_alignment": "calendar_period"}
    subscription = api.post("/v2/subscriptions", {**fields, "products": [{"id": product}]})["id"]
    api.send(event("trial", "2025-05-02", v=5), event("a", "2025-05-25", v=1))
    (statement,) = api.close(subscription)
    request = {"product_id": product, "prices": prices, "start_date": "2025-05-20", "end_date": "2025-06-01"}
    total = api.post("/v1/prices/backtest", request, 200)["total"]
    assert total["current_amount"] == statement["amount_excluding_tax"] == 0


def test_a_months_only_event_that_came_during_the_closing_is_credited_when_it_is_deleted():
    billed_in_the_race = 0
    for calls in range(30):
        stack = Harness(sqlite_engine(":memory:", FakeClock()))
        api, stack.automatic = stack.api, False
        subscription = api.sell(tiers((None, 100)))
        stack.drain()

        def send(stack=stack):
            ingest(
                stack.store.inner,
                accept(SentEvent(**event("a", v=1)), Caller("default", frozenset()), stack.clock.now()),
            )
            stack.deliver(stack.take_records())

        stack.hook.after_calls(calls, send)
        billed_in_the_race += api.close(subscription, until="2025-02-01")[0]["total_amount"]
        stack.hook.before = None
        api.erase("a")
        stack.drain()
        api.close(subscription, until="2025-02-01")
        assert sum(each["total_amount"] for each in api.statements()) == 0
    assert billed_in_the_race


@pytest.mark.parametrize("moved_to", ["acme", "globex"])
@pytest.mark.parametrize("batches", [[[0, 1]], [[0], [1]], [[1], [0]], [[0, 1, 2]], [[2], [0], [1]]], ids=str)
def test_a_billed_seat_that_is_changed_and_at_once_deleted_is_credited(local, batches, moved_to):
    api = local.api
    api.customer()
    subscription = api.subscribe(api.product(api.aggregator(type="licensed"), UNIT, type="seat"))
    api.send(event("seat", "2025-01-01", v=3))
    api.close(subscription, until="2025-02-01")
    assert billed(api) == 300

    local.automatic = False
    api.send(event("seat", "2025-05-10", moved_to, v=1))
    api.erase("seat")
    api.send(event("seat", "2025-05-20", v=1))
    records = local.take_records()
    for batch in batches:
        local.deliver([records[each] for each in batch])
        api.close(subscription, until="2025-02-01")
    assert billed(api) == 0


@pytest.mark.parametrize("kind", ["statement", "statement definitions"])
def test_a_statement_that_is_half_written_is_waited_for(local, kind):
    api = local.api
    subscription = api.sell(tiers((None, 1)), starts_at="2025-05-01")
    made = api.close(subscription)
    (item,) = (
        each for page in local.store.pages(Table.CONTROL) for each in page if parts_of(each["pk"])[0] == kind
    )
    key = Key(Table.CONTROL, item["pk"], item["sk"])
    local.store.write(Delete(key))
    misses = []

    def show_it_at_the_second_read(call, arguments):
        misses.extend([call] if call == "get_many" and key in arguments[0] else [])
        if len(misses) == 2:
            local.hook.before = None
            local.store.write(Put(key, item))

    local.hook.before = show_it_at_the_second_read
    assert (api.statements(), api.close(subscription), len(misses)) == (made, [], 2)


def test_a_seat_that_has_left_and_is_then_dated_back_is_credited_in_every_closed_period(stack, api):
    api.customer()
    seats = api.product(api.aggregator("count", entity="seat", type="licensed"), UNIT, type="seat")
    subscription = api.subscribe(seats, starts_at="2025-04-01")
    api.send(event("ann", "2025-03-01", "acme", "seat"))
    assert [each["total_amount"] for each in api.close(subscription, until="2025-05-01")] == [100]
    for at in ("2025-03-01", "2025-03-02"):
        api.send(event("ann", at, "globex", "seat"))
        api.close(subscription, until="2025-05-01")
    assert [each["total_amount"] for each in api.statements()] == [100, -100]


def test_a_first_event_that_is_half_written_as_its_period_closes_is_billed_later(local):
    api = local.api
    subscription = api.sell(UNIT, starts_at="2025-05-01")
    api.send(event("first", "2025-05-10", v=3))
    series = Series("default", "call", "acme")
    hidden = local.store.get_many([series.head_key, series.tail_key])
    for key in hidden:
        local.store.write(Delete(key))
    assert [each["total_amount"] for each in api.close(subscription)] == [0]
    for key, item in hidden.items():
        local.store.write(Put(key, item))
    api.close(subscription)
    assert billed(api) == 300
