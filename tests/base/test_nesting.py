from decimal import Decimal

import pytest

from meterline.base.errors import Refused
from meterline.base.values.nesting import MAX_DEPTH, flattened


def nested(depth):
    return {"a": nested(depth - 1) if depth > 1 else 1}


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ({"a": {"b": {"c": Decimal("1.5")}, "d": None}}, {"a.b.c": Decimal("1.5"), "a.d": None}),
        ({"a": {"tags": ["x", 1], "none": []}}, {"a.tags": ["x", 1], "a.none": []}),
        ({"a": [{"n": 1}, 2, [3]]}, {"a.0.n": 1, "a.1": 2, "a.2": [3]}),
        ({"a": {}, "b": {"c": {}}, "d": 1}, {"d": 1}),
        ({"a.b": 1, "a": {"c": 2}}, {"a.b": 1, "a.c": 2}),
        (nested(MAX_DEPTH), {".".join("a" * MAX_DEPTH): 1}),
    ],
    ids=["objects", "flat arrays", "other arrays", "empty objects", "dots", "deepest"],
)
def test_nested_values_get_dotted_keys(value, expected):
    assert flattened(value, 25) == expected


@pytest.mark.parametrize("value", [{"a.b": 1, "a": {"b": 2}}, {"a": {"b": 2}, "a.b": 1}])
def test_two_values_for_one_key_are_refused(value):
    with pytest.raises(Refused, match="twice") as caught:
        flattened(value, 25)
    assert caught.value.path == ("a.b",)


@pytest.mark.parametrize("depth", [MAX_DEPTH + 1, 500])
def test_deeper_nesting_is_refused(depth):
    with pytest.raises(Refused, match="deep"):
        flattened(nested(depth), 25)
