"""However much optional work a batch brings, another workspace's event and closing wait only for a moment."""

import pytest

from meterline.base.clock import SECOND
from tests.support.audits import audit
from tests.support.client import amounts, event, tiers, where
from tests.support.work import CALL, WorkingStack

NOW = "2025-06-15T09:00:00Z"


@pytest.fixture
def stack():
    stack = WorkingStack()
    stack.api.listen()
    return stack


@pytest.fixture(params=["the same batch", pytest.param("the next batch", marks=pytest.mark.soak)])
def beside_a_neighbour(stack, request):
    """Counts what a function sends, and then the neighbour's event, without letting later work run."""
    other = stack.client("other")
    subscription = other.sell(tiers((None, 1)), starts_at="2025-05-01")

    def count(send):
        stack.automatic = False
        send()
        batches = [stack.take_records()] if request.param == "the next batch" else []
        other.send(event("theirs", "2025-05-20", v=7))
        batches.append(stack.take_records())
        began = stack.clock.now()
        work = stack.work_of(lambda: [stack.deliver(each) for each in batches])
        assert stack.clock.now() - began - CALL * work["calls"] < 2 * SECOND
        assert [each["amount_excluding_tax"] for each in other.close(subscription)] == [7]

    return count


@pytest.mark.soak
def test_balances_that_are_put_off_are_announced_once(stack, beside_a_neighbour):
    api, names = stack.api, [f"c{number}" for number in range(40)]
    weights = [{"aggregator_id": (total := api.aggregator()), "weight": 1}]
    product = api.post("/v1/products", {"name": "Credits", "type": "credit", "credit_aggregators": weights})
    daily = {"prices": [{"type": "fee", "amount": 100}], "payment_interval": {"period": "days"}}
    for name in names:
        api.customer(name)
        api.subscribe(product["id"], name, "2022-06-15", credit_count=100, **daily)
    api.batch([event(f"first {name}", "2022-06-15", name, v=1) for name in names])
    beside_a_neighbour(lambda: api.batch([event(name, NOW, name, v=100) for name in names]))
    stack.drain()
    assert {api.total(total, name) for name in names} == {101}
    assert len(stack.sender.data("credit.balance_at_zero")) < len(names)
    for _ in range(2):
        stack.stack.run_schedules()
        stack.drain()
    announced = [each["customer_id"] for each in stack.sender.data("credit.balance_at_zero")]
    assert len(announced) == len(set(announced)) == len(names)


@pytest.mark.soak
def test_long_expressions_are_left_to_the_backfill(stack, beside_a_neighbour):
    api = stack.api
    totals = [
        api.aggregator(property=None, expression=f"max({n}" + ",v/7*7-v+1" * 49 + ")") for n in range(100)
    ]
    beside_a_neighbour(lambda: api.batch([event(n, NOW, v=7 * n) for n in range(1000)]))
    assert api.total(totals[-1]) == 99_000
    for each in totals[:-1]:
        api.delete(f"/v1/aggregators/{each}")
    stack.drain()
    assert stack.work_of(lambda: api.total(totals[-1]))["items"] < 10
    assert (api.total(totals[-1]), audit(stack)) == (99_000, [])


def test_crossings_of_unique_counts_are_announced_later_with_their_totals(stack, beside_a_neighbour):
    api, marks = stack.api, [{"threshold_value": 1000}, {"threshold_value": 14_000}]
    counts = [
        api.aggregator("unique_count", property="users", where=where("v", "gte", -n), thresholds=marks)
        for n in range(20)
    ]
    sent = [event(n, NOW, v=1, users=[f"{n} {k}" for k in range(300)]) for n in range(50)]
    beside_a_neighbour(lambda: api.batch(sent))
    assert api.total(counts[0]) == 15_000
    stack.drain()
    announced = sorted((each["aggregator_id"], each["total"]) for each in stack.sender.data())
    assert announced == sorted((each, total) for each in counts for total in (1200, 14_100))


def test_prices_that_are_put_off_add_up_in_their_order(stack, beside_a_neighbour):
    api = stack.api
    api.sell(tiers((280, 0), (None, 2)))
    beside_a_neighbour(
        lambda: [api.post("/v1/events", event(n, v=1), with_price_calculation="true") for n in range(300)]
    )
    assert api.get("/v1/events/prices", record_id=299) == []
    stack.drain()
    quotes = [api.get("/v1/events/prices", record_id=n) for n in range(300)]
    assert [amounts(each) for (each,) in quotes] == [[0]] * 280 + [[2]] * 20
    assert len(stack.sender.data("event.price_calculated")) == 300
