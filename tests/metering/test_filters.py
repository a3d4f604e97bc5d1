from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meterline.metering.meters.filters import Where
from tests.support.client import where


@pytest.mark.parametrize(
    ("value", "operator", "operand", "expected"),
    [
        (32, "equals", "32", True),
        ("32", "equals", 32, True),
        (Decimal("32.0"), "equals", "32", True),
        ("007", "equals", "7", False),
        (True, "equals", "true", True),
        ("true", "equals", True, True),
        (True, "equals", 1, False),
        (1, "equals", True, False),
        (0, "equals", False, False),
        ("Done", "equals", "done", False),
        ("a", "not", "b", True),
        (["a", "b"], "not", "b", False),
        ("eu", "in", "us, eu", True),
        ("a,b", "in", ["a,b"], True),
        (2, "in", "1,2", True),
        ("eu", "notIn", ["us"], True),
        (["ap", "eu"], "in", "eu,us", True),
        ([], "in", "eu", False),
        (10, "gt", "9", True),
        ("10", "gt", "9", True),
        (9, "gt", 9, False),
        (9, "gte", 9, True),
        (9, "lt", 9, False),
        (9, "lte", 9, True),
        ("x", "lt", 9, False),
        (True, "gt", 0, False),
        ([1, 20], "gt", 9, True),
        ("2025-01-01T00:30:00+01:00", "lt", "2025-01-01", True),
        (1735689600001, "gt", "2025-01-01", True),
        ("gpt-4o", "contains", "t-4", True),
        ("gpt-4o", "startsWith", "gpt", True),
        ("gpt-4o", "endsWith", "gpt", False),
        (404, "startsWith", "4", True),
        (["x", "abc"], "contains", "b", True),
        ("", "isNull", None, False),
        (0, "isNotNull", None, True),
    ],
)
def test_operators(value, operator, operand, expected):
    assert Where.model_validate(where("p", operator, operand)).predicate()({"p": value}) is expected


@pytest.mark.parametrize("record", [{}, {"p": None}])
def test_null_passes_only_is_null_and_the_negations(record):
    operators = "equals not gt gte lt lte in notIn isNull isNotNull contains startsWith endsWith"
    passing = [
        each for each in operators.split() if Where.model_validate(where("p", each, "0")).predicate()(record)
    ]
    assert passing == ["not", "notIn", "isNull"]


def test_groups_nest():
    either = {"conditional": "or", "fields": [*where("a", "equals", 1)["fields"], where("b", "equals", 1)]}
    matches = Where.model_validate({"fields": [either, where("c", "isNull")]}).predicate()
    assert [matches(each) for each in ({"a": 1}, {"b": 1}, {"a": 1, "c": 1}, {})] == [
        True,
        True,
        False,
        False,
    ]


def test_an_empty_or_matches_everything():
    assert Where(conditional="or").predicate()({})


SCALARS = [
    0,
    1,
    7,
    -3,
    Decimal("7.0"),
    Decimal("0.5"),
    1735689600000,
    True,
    False,
    "",
    "7",
    "007",
    "true",
    "ab",
]
SCALARS += ["b", "a,b", "2025-01-01", "2025-06-01T00:00:00Z", "1735689600", "1e3"]


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.sampled_from([*SCALARS, None]), max_size=4))
def test_an_array_matches_if_one_of_its_elements_does(elements):
    for matches in PREDICATES:
        assert matches({"p": elements}) is any(matches({"p": each}) for each in elements)


def _predicates():
    for operator in ["equals", "in", "gt", "gte", "lt", "lte", "contains", "startsWith", "endsWith"]:
        for operand in SCALARS:
            with suppress(ValueError):
                yield Where.model_validate(where("p", operator, operand)).predicate()


PREDICATES = list(_predicates())
