"""Comparing the stack with a recount of the requests."""

import json
from collections import Counter, defaultdict
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from itertools import pairwise

from meterline.base.clock import DAY, MINUTE
from meterline.base.values.instants import iso, parse
from meterline.metering.rollup.set_aside import FAILED
from tests.race.world import CREDITS, END, INNER, LOW_CREDITS, PERIOD, PERIODS, SEAT_PRICE, START, TIERS
from tests.support.audits import audit
from tests.support.naive.prices import rounded, unit_cost
from tests.support.naive.usage import Definition
from tests.support.recount import Recount

MONTHS = [(parse(f"2025-0{n}-01T00:00:00Z"), parse(f"2025-0{n + 1}-01T00:00:00Z")) for n in (5, 6)]
_RAGGED = (START + DAY + 7, END - 2 * DAY + 31 * MINUTE + 7)
_SEATS = Definition("seat", True, "count", "v", "a")


def _dates(span):
    return {"start_date": iso(span[0]), "end_date": iso(span[1])}


def _recount(world, event_type):
    """With each customer's names joined."""
    joined = Recount()
    for sent in list(world.events[event_type].events.values()):
        joined.send(replace(sent, customer=world.owner_of(sent.customer)))
    return joined


def _customers(recount):
    return sorted({each.customer for each in recount.events.values()})


def _aggregators(world):
    """A request that was sent again may have made two."""
    return [{"expression": None, **each} for each in world.api.get("/v1/aggregators", take=100)["data"]]


def _cost(world, event_type, customer, period):
    events = _recount(world, event_type).events.values()
    quantity = sum(
        each.v for each in events if each.customer == customer and period[0] <= each.at < period[1]
    )
    return rounded(unit_cost(TIERS, quantity))


def _average_seats(world, customer, period):
    start, end = period
    instants = sorted({start, end, *(each for each in world.seats.changes(_SEATS) if start < each < end)})
    held = (
        len(world.seats.holding(_SEATS, world.names[customer], a)) * (b - a) for a, b in pairwise(instants)
    )
    return Fraction(sum(held), end - start)


def _messages(receiver, event_type):
    """One that arrives twice has one id."""
    bodies = {headers["webhook-id"]: json.loads(body) for headers, body in receiver.requests}
    return [each["data"] for each in bodies.values() if each["event_type"] == event_type]


def nothing_went_wrong(cluster):
    """The fallbacks that keep counting alive would otherwise hide a fault."""
    errors = [each for each in cluster.errors() if not _is_told_to_wait(each)]
    aside = list(cluster.store.items(FAILED))
    kinds = Counter((each["message"], each.get("error")) for each in errors)
    assert errors + aside == [], f"{len(aside)} set aside; logged {dict(kinds)}; the first is {errors[:1]}"


def _is_told_to_wait(entry):
    return (entry["message"], entry.get("error")) == ("A subscription could not be closed", "NotReady")


def steady_read(world, api):
    """These events only ever move, so every read of them has the same answer."""
    events = list(world.events["steady"].events.values())
    expected = sum(each.v for each in events if INNER[0] <= each.at < INNER[1])
    found = api.total(world.aggregators["steady"], "acme", **_dates(INNER))
    assert found == expected, "a read saw an event twice, or not at all"


def usage(world):
    wrong = []
    for aggregator in _aggregators(world):
        name, recount = aggregator["id"], _recount(world, aggregator["entity"])
        what = aggregator["entity"], aggregator["operation"]
        for span in (INNER, _RAGGED):
            for customer in _customers(recount):
                found = world.api.total(name, customer, **_dates(span))
                if found != (expected := recount.total(aggregator, *span, customer)):
                    wrong.append((*what, customer, found, expected))
        # Also finds what is left under a customer who should have nothing.
        found = world.api.across(name, "timeseries", **_dates((MONTHS[0][0], MONTHS[1][1])))["total"]
        if found != (expected := recount.total(aggregator, START, END)):
            wrong.append((*what, "everyone", found, expected))
    assert not wrong, f"usage differs from the recount, as (found, expected): {wrong}"


def levels(world):
    for customer in (each.customer for each in world.sales):
        level = world.api.usage(world.aggregators["seat"], customer, **_dates((START, END)))["level"]
        expected = _average_seats(world, customer, (START, END))
        assert abs(Fraction(Decimal(level["average"])) - expected) < Fraction(1, 10**30), customer


def statements(world, receiver):
    made = []
    for sale in world.sales:
        found = world.api.statements(subscription_id=sale.subscription)
        made += found
        assert [each["number"] for each in found] == list(range(1, len(found) + 1))
        billed, lines = Counter(), Counter()
        for statement in found:
            parts = statement["lines"] + statement["adjustments"]
            assert statement["amount_excluding_tax"] == sum(each["amount_excluding_tax"] for each in parts)
            lines.update((each["product_id"], parse(each["period_start"])) for each in statement["lines"])
            for each in parts:
                billed[each["product_id"], parse(each["period_start"])] += each["amount_excluding_tax"]
        owed = {
            (product, period[0]): rounded(_average_seats(world, sale.customer, period) * SEAT_PRICE)
            if event_type == "seat"
            else _cost(world, event_type, sale.customer, period)
            for product, event_type in sale.products.items()
            for period in PERIODS
        }
        assert lines == dict.fromkeys(owed, 1), "each period is closed once"
        assert dict(billed) == owed, f"the statements of {sale.customer} do not add up: {sale.products}"
    assert any(each["adjustments"] for each in made)
    assert all(world.closed.count(each) == made.count(each) == 1 for each in world.closed)
    announced = [each["id"] for each in _messages(receiver, "statement.closed")]
    assert sorted(announced) == sorted(each["id"] for each in made)


def spends(world):
    for customer in world.prepaid:
        own = [each for each in world.spends if each.customer == customer]
        left = CREDITS - sum(each.amount for each in own if each.accepted)
        assert left >= 0, f"{customer} is overdrawn"
        assert (
            world.api.get(f"/v1/customers/{customer}/credits/{world.credit_product}")["current_balance"]
            == left
        )
        assert all(each.amount > left for each in own if not each.accepted), "a covered spend was refused"
        # One after another: no two have drawn the same credits.
        drawn = sorted((each.left, each.left + each.amount) for each in own if each.left is not None)
        assert all(below[1] <= above[0] for below, above in pairwise(drawn)), drawn


def credit_alerts(world, receiver):
    spent = Counter()
    for each in world.spends:
        spent[each.customer] += each.amount * each.accepted
    for event_type, mark in (("credit.low_balance", LOW_CREDITS), ("credit.balance_at_zero", 0)):
        announced = [world.owner_of(each["customer_id"]) for each in _messages(receiver, event_type)]
        assert sorted(announced) == sorted(name for name in spent if CREDITS - spent[name] <= mark), (
            event_type
        )


def event_prices(world, receiver):
    stored = {
        each["id"]: each
        for record_id in world.events["job"].events
        for each in world.api.get("/v1/events/prices", record_id=record_id)
    }
    prices = Counter()
    for result in (one for each in stored.values() for one in each["result"]):
        prices[parse(result["period_start"])] += result["amount_excluding_tax"]
    costs = {start: _cost(world, "job", "globex", (start, start + PERIOD)) for start, _ in PERIODS}
    assert {start: prices[start] for start in costs} == costs, "event prices do not add up"

    def amounts(calculation):
        return [each["amount_excluding_tax"] for each in calculation["result"]]

    announced = _messages(receiver, "event.price_calculated")
    assert sorted(each["id"] for each in announced) == sorted(world.promised)
    assert sorted(stored) == sorted([*world.promised, *(each["id"] for each in world.quotes)])
    assert all(amounts(each) == amounts(stored[each["id"]]) for each in [*world.quotes, *announced])


def thresholds(world, receiver):
    announced = defaultdict(Counter)
    for each in _messages(receiver, "aggregator.threshold_crossed"):
        crossing = world.owner_of(each["customer_id"]), parse(each["period_start"])
        announced[each["aggregator_id"]][*crossing, each["threshold"]["threshold_value"]] += 1
    assert announced
    for aggregator in _aggregators(world):
        recount, found = _recount(world, aggregator["entity"]), announced[aggregator["id"]]
        # One that was added during the race announces nothing for the month before.
        months = [each for each in MONTHS if each[1] > parse(aggregator["created_at"])]
        reached = Counter(
            (customer, month[0], each["threshold_value"])
            for each in aggregator["thresholds"]
            for customer in _customers(recount)
            for month in months
            if recount.total(aggregator, *month, customer) >= each["threshold_value"]
        )
        what = f"the {aggregator['operation']} of {aggregator['entity']}"
        assert not reached - found, f"{what} is not announced"
        assert set(found.values()) <= {1}, f"{what} is announced twice: {found}"
        if aggregator["entity"] == "visit" and len(months) == len(MONTHS):  # its totals have never fallen
            assert not found - reached, f"{what} is announced without cause"


def deletions(world):
    assert {world.api.deletion(each)["status"] for each in world.deletions} == {"completed"}


def audit_finds_nothing(cluster):
    assert audit(cluster) == []
