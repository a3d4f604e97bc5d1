import math
from decimal import Decimal
from fractions import Fraction

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from meterline.metering.meters.registry import Registry
from meterline_cli.local.engines import sqlite_engine
from tests.support.audits import audit
from tests.support.client import amounts, body_of, event, tiers
from tests.support.inprocess import FakeClock, Harness
from tests.support.layouts import allow_format_2, keep_format_1


def summing(api, expression, **fields):
    return api.aggregator(property=None, expression=expression, allow_negative_values=True, **fields)


def worked_out(api, expression, **properties):
    """None if the event is invalid."""
    aggregator = summing(api, expression)
    api.send(event("only", **properties))
    usage = api.usage(aggregator)
    api.delete(f"/v1/aggregators/{aggregator}")
    return None if usage["invalid_count"] else usage["total"]


@pytest.mark.parametrize(
    ("expression", "records", "total"),
    [
        pytest.param(
            "ceil(ms / 1000)", [{"ms": 4200}, {"ms": 8100}, {"ms": 500}], 15, id="Flexprice, seconds"
        ),
        pytest.param("min(calls, 1000)", [{"calls": 4200}], 1000, id="Flexprice, a cap"),
        pytest.param("round(value * units)", [{"value": Decimal("10.4"), "units": 2}], 21, id="Lago"),
    ],
)
def test_published_formulas_give_their_totals_for_past_and_new_events(api, expression, records, total):
    before = summing(api, expression)
    api.batch([event(n, **each) for n, each in enumerate(records)])
    assert [api.total(before), api.total(summing(api, f"{expression} + 0"))] == [total, total]


@pytest.mark.parametrize(
    ("expression", "properties", "expected"),
    [
        ("a + 3 * b - -1", {"a": "0.1", "b": Decimal("0.2")}, "1.7"),
        ("1 / 3", {}, "0." + "3" * 38),
        ("round(2.5) + round(-3.5) + round(0.125, 2) + round(150, -2)", {}, "199.13"),
        ("floor(-0.5) + ceil(-0.5) + abs(-2)", {}, "1"),
        (
            'usage.in + prop(\'a b\') + prop("x\\"y") + größe',
            {"usage.in": 1, "a b": 2, 'x"y': 4, "größe": 8},
            "15",
        ),
        ("min + lambda + True + prop", {"min": 1, "lambda": 2, "True": 4, "prop": 8}, "15"),
        ("coalesce(a, b * 2, 7)", {"a": None}, "7"),
        ("coalesce(a, 7)", {"a": 0}, "0"),
        ("seconds(from, to)", {"from": "2025-01-01T00:00:00+01:00", "to": 1735689600250}, "3600.25"),
        ("\n 1e3 + .5 + 010\t", {}, "1010.5"),
        ("a * a / 1e40", {"a": 10**37 + 1}, "1.0000000000000000000000000000000000002e34"),
        ("a + b", {"a": 1}, None),
        ("coalesce(a, 7)", {"a": "many"}, None),
        ("a + 1", {"a": True}, None),
        ("a + 1", {"a": [1]}, None),
        ("1 / a", {"a": 0}, None),
        ("a / a", {"a": 0}, None),
        ("a * 1e40", {"a": 2}, None),
        ("a / 1e40", {"a": "0.5"}, None),
        ("a" + " * a" * 11 + " / a" * 11, {"a": 10**37 + 1}, None),
        ("seconds(a, b)", {"a": "soon", "b": "2025-01-01"}, None),
    ],
)
def test_an_expression_is_exact_or_invalid(local, expression, properties, expected):
    assert worked_out(local.api, expression, **properties) == (expected and Decimal(expected))


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("", "position 1"),
        ("a +", "position 4"),
        ("  a b", "position 5"),
        ("(a + 1", "position 1"),
        ("a % 2", "position 3: '%' is not expected"),
        ("1 + a ** 2", "position 5: only + - * /"),
        ("é + sqrt(a)", "position 5: 'sqrt' is not one of"),
        ("__import__('os')", "position 1: '__import__' is not one of"),
        ("min(a)", "min takes 2 or more arguments"),
        ("max(*a, b)", "position 5"),
        ("round(a, b)", "position 10: must be a whole number"),
        ("prop(a)", "prop takes a name in quotes"),
        ("prop('')", "must not be empty"),
        ("'a'", "a text is allowed only in prop"),
        ("0x10", "is not a number"),
        ("1e41", "is not a number"),
        ("-" * 499 + "a", "nested more than 50 deep"),
        ("a" * 501, "longer than 500"),
    ],
)
def test_a_bad_expression_is_refused_with_its_position(local, expression, cause):
    fields = {"entity": "call", "operation": "sum", "expression": expression}
    (problem,) = local.api.post("/v1/aggregators", fields, 400)["errors"]
    assert (problem["path"], cause in problem["message"]) == ("expression", True), problem


def test_spellings_of_one_expression_share_a_meter(local):
    for each in ("ceil((a + 3*b)/1000)", 'ceil( ((b * 3.0) + prop("a")) / 1e3 )', "v", "(+v)"):
        summing(local.api, each)
    local.api.aggregator()
    assert len(Registry(local.store, "default", "call").value.meters) == 2


def test_a_property_and_an_expression_take_each_others_place(local):
    api, path = local.api, f"/v1/aggregators/{(total := local.api.aggregator())}"
    api.send(event("a", v=2))
    assert (api.put(path, {"expression": "v * 10"})["property"], api.total(total)) == (None, 20)
    assert api.put(path, {**api.get(path), "name": "Renamed"})["expression"] == "v * 10"
    assert "only one" in api.put(path, {"property": "v", "expression": "v"}, 400)["message"]
    assert (api.put(path, {"property": "v"})["expression"], api.total(total)) == (None, 2)


def test_a_closed_period_is_adjusted_by_the_expression_that_it_had(local):
    api = local.api
    api.customer()
    aggregator = summing(api, "ceil(v / 1000)")
    subscription = api.subscribe(api.product(aggregator, tiers((None, 100))), starts_at="2025-05-01")
    assert amounts(api.price(event("a", "2025-05-02", v=1001))) == [200]
    api.close(subscription)
    api.put(f"/v1/aggregators/{aggregator}", {"expression": "v * 2"})
    api.send(event("late", "2025-05-03", v=1))
    api.close(subscription)
    assert ([each["total_amount"] for each in api.statements()], audit(local)) == ([200, 100], [])


@pytest.mark.parametrize("fields", [{"expression": "v + 1"}, {"operation": "unique_count", "property": "v"}])
def test_new_measures_wait_until_no_older_function_can_be_running(local, fields):
    keep_format_1(local)
    body = {"entity": "call", "operation": "sum", **fields}
    assert "after an upgrade" in local.api.post("/v1/aggregators", body, 503)["message"]
    allow_format_2(local)
    local.api.post("/v1/aggregators", body)


RECORD = {"a": Decimal("-7.25"), "b": 3, "zero": 0, "long": Decimal("0.123456789012345678901")}


def to_38_digits(number):
    """Halves go to the even digit."""
    shift = 0
    while number and abs(number) * Fraction(10) ** shift < 10**37:
        shift += 1
    while abs(number) * Fraction(10) ** shift >= 10**38:
        shift -= 1
    return round(number, shift)


def half_away(number, places):
    scale = Fraction(10) ** places
    return math.floor(abs(number) * scale + Fraction(1, 2)) / scale * (1 if number > 0 else -1)


FORMS = {
    "({}+{})": lambda a, b: a + b,
    "({} - {})": lambda a, b: a - b,
    "({} * {})": lambda a, b: a * b,
    "({}/{})": lambda a, b: to_38_digits(a / b) if b else None,
    "min({}, {})": min,
    "max({},{})": max,
    "(ceil({}) + floor({}))": lambda a, b: Fraction(math.ceil(a) + math.floor(b)),
    "(round({}) - round({}, 1))": lambda a, b: half_away(a, 0) - half_away(b, 1),
    "(abs({}) + -{})": lambda a, b: abs(a) - b,
}


def combined(form, left, right):
    value = None if None in (left[1], right[1]) else FORMS[form](left[1], right[1])
    return form.format(left[0], right[0]), value


leaves = st.sampled_from(
    [
        *((name, Fraction(value)) for name, value in RECORD.items()),
        *((text, Fraction(text)) for text in ("0.5", "7", "1000", "2.05")),
        ("coalesce(missing, b)", Fraction(3)),
    ]
)
formulas = st.recursive(
    leaves, lambda inner: st.builds(combined, st.sampled_from(list(FORMS)), inner, inner), max_leaves=4
)
QUICK = settings(max_examples=200, deadline=None, database=None, suppress_health_check=list(HealthCheck))


@pytest.fixture(scope="module")
def shared():
    engine = sqlite_engine(":memory:", FakeClock())
    yield Harness(engine).api
    engine.store.close()


@seed(12)
@QUICK
@given(formulas)
def test_an_expression_equals_exact_fractions(shared, formula):
    text, expected = formula
    in_range = expected is not None and (not expected or Fraction(1, 10**40) <= abs(expected) <= 10**40)
    assert worked_out(shared, text, **RECORD) == (expected if in_range else None)


words = st.sampled_from(
    [*"()+-*/,.'\"\\ \n\0é①", "a", "1", "9e39", "1e-40", "round(", "prop(", "seconds(", "if"]
)


@seed(12)
@QUICK
@given(
    st.text(max_size=30)
    | st.builds(lambda some, times: "".join(some) * times, st.lists(words), st.integers(1, 90))
)
def test_any_text_is_refused_or_can_be_worked_out(shared, text):
    reply = shared.raw("POST", "/v1/aggregators", {"entity": "call", "operation": "sum", "expression": text})
    assert reply.status_code in (201, 400)
    if reply.status_code == 201:
        shared.send(event("only", **RECORD))
        assert shared.usage(body_of(reply)["id"])["count"] == 1
        shared.delete(f"/v1/aggregators/{body_of(reply)['id']}")
