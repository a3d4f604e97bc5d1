import pytest

from meterline.base.errors import Refused
from meterline.base.values.calendar import calendar_period
from meterline.base.values.instants import iso, parse


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("2024-12-10T17:36:46Z", "2024-12-10T17:36:46Z"),
        ("1733852206000", "2024-12-10T17:36:46Z"),
        (1733852206001, "2024-12-10T17:36:46.001Z"),
        ("2024-12-10 17:36:46", "2024-12-10T17:36:46Z"),
        ("2024-12-10T12:06:46-0530", "2024-12-10T17:36:46Z"),
        ("2024-12-10T18:36:46 01:00", "2024-12-10T17:36:46Z"),
        ("2024-12-10 17:36:46 +00", "2024-12-10T17:36:46Z"),
        ("2024-12-10", "2024-12-10T00:00:00Z"),
        ("2024-12-10T17:36", "2024-12-10T17:36:00Z"),
        ("2024-12-31T23:59:59.99999999999Z", "2024-12-31T23:59:59.999999Z"),
        ("1969-12-31T23:59:59.5Z", "1969-12-31T23:59:59.500Z"),
        ("0001-01-01T00:00:00Z", "0001-01-01T00:00:00Z"),
    ],
)
def test_accepted_forms(given, expected):
    assert iso(parse(given)) == expected


@pytest.mark.parametrize(
    "given", ["", "soon", "2024-02-30", "10/12/2024", True, None, -1, 10**17, "9" * 5000, "٢٠٢٤"]
)
def test_refused_forms(given):
    with pytest.raises(Refused):
        parse(given)


@pytest.mark.parametrize(
    ("unit", "count", "start", "end"),
    [
        ("days", 1, "2025-05-15", "2025-05-16"),
        ("weeks", 1, "2025-05-12", "2025-05-19"),
        ("months", 1, "2025-05-01", "2025-06-01"),
        ("months", 3, "2025-04-01", "2025-07-01"),
        ("years", 2, "2024-01-01", "2026-01-01"),
    ],
)
def test_calendar_periods_are_counted_from_1970(unit, count, start, end):
    assert calendar_period(parse("2025-05-15T08:00Z"), unit, count) == (parse(start), parse(end))
