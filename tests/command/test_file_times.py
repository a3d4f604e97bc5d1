"""Times in files and in options."""

import pytest

from meterline.base.errors import Invalid
from meterline.base.values.instants import iso
from meterline_cli import dates
from tests.support.files import Reader, full_width


@pytest.fixture
def time_of(tmp_path):
    def time_of(text, **options):
        (found,) = Reader(tmp_path, event_type="call", customer="acme")(f'timestamp\n"{text}"', **options)
        return found if isinstance(found, str) else found["timestamp"]

    return time_of


@pytest.mark.parametrize(
    ("text", "time_format", "expected"),
    [
        ("17/May/2025:08:05:32 +0000", None, "2025-05-17T08:05:32Z"),
        ("17/May/2025:08:05:32", None, "2025-05-17T06:05:32Z"),
        ("2025-05-17T08:05:32 01:00", None, "2025-05-17T07:05:32Z"),
        (full_width("2025/05/17"), None, "2025-05-16T22:00:00Z"),
        ("17.05.2025 08h05", "%d.%m.%Y %Hh%M", "2025-05-17T06:05:00Z"),
        ("20250517", "%Y%m%d", "2025-05-16T22:00:00Z"),
        ("03/04/25 8PM -0500", "%m/%d/%y %I%p %z", "2025-03-05T01:00:00Z"),
        ("Sat May 17 08:05:32 UTC 2025", "%a %b %d %H:%M:%S %Z %Y", "2025-05-17T08:05:32Z"),
    ],
)
def test_a_time_is_read_in_its_own_zone_or_else_the_commands(time_of, text, time_format, expected):
    options = {"time_format": time_format} if time_format else {}
    assert time_of(text, timezone="Europe/Paris", **options) == expected


@pytest.mark.parametrize("text", ["17.05.2025 08h05", "202505170805", "20250517"])
def test_another_form_is_refused_with_the_flag_that_reads_it(time_of, text):
    assert "--time-format" in time_of(text)


def test_a_time_that_does_not_fit_the_format_is_refused(time_of):
    assert "does not fit" in time_of("2025-05-17", time_format="%d.%m.%Y")


@pytest.mark.parametrize(
    ("time_format", "cause"),
    [
        ("%b %d %H:%M:%S", "needs a year"),
        ("%Y-%M-%d", "a month"),
        ("%Y-%m-%d %H:%m", "twice"),
        ("%Y-%m-%d %I:%M", "%p"),
        ("%Y-%m-%d %H:%M %p", "%I"),
        ("%s", "--epoch-seconds"),
        ("%Y-%m-%d %Q", "%Q"),
    ],
)
def test_a_format_that_would_lose_part_of_the_time_is_refused(time_of, time_format, cause):
    with pytest.raises(Invalid, match=cause):
        time_of("2025-05-17", time_format=time_format)


def test_a_date_whose_midnight_is_skipped_starts_when_the_day_does(time_of):
    assert time_of("2024-09-08", timezone="America/Santiago") == "2024-09-08T04:00:00Z"


@pytest.mark.parametrize(
    ("text", "timezone", "expected"),
    [
        ("2025-03-01", None, "2025-03-01T00:00:00Z"),
        ("2025-03-01", "America/New_York", "2025-03-01T05:00:00Z"),
        ("2025-07-01 09:30", "America/New_York", "2025-07-01T13:30:00Z"),
        ("2025-03-01T00:00Z", "America/New_York", "2025-03-01T00:00:00Z"),
        ("2025-03-01T00:00+01:00", "America/New_York", "2025-02-28T23:00:00Z"),
        ("1740787200000", "America/New_York", "2025-03-01T00:00:00Z"),
    ],
)
def test_a_date_option_is_read_in_the_time_zone_unless_it_has_an_offset(text, timezone, expected):
    assert iso(dates.instant(text, "--from", timezone)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [("2025-03-30 02:30", "twice or never"), ("2025-10-26 02:30", "twice or never"), ("0001-01-01", "years")],
)
def test_a_date_option_that_the_zone_lacks_is_refused(text, cause):
    with pytest.raises(Invalid, match=f"--from: .*{cause}"):
        dates.instant(text, "--from", "Europe/Paris")
