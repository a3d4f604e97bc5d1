"""CSV without a header, W3C logs and JSON arrays. The samples are made up, in their writers' forms."""

import gzip
import json
import tracemalloc
from decimal import Decimal

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from meterline.base.errors import Invalid
from meterline_cli.files import json_array
from meterline_cli.files.source import Source
from tests.support.files import Reader
from tests.support.processes import meterline


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path, event_type="call", customer="acme")


def plain(events):
    """Each event's time and properties, or why its row is refused."""
    return [
        each
        if isinstance(each, str)
        else (each["timestamp"], {key: value for key, value in each["record"].items() if key != "id"})
        for each in events
    ]


CALLS = '"","100","200","2025-01-15 10:00:00",27\n"","""Ann, B"" <101>","200","2025-01-15 10:01:00",3\n'
NAMED = {"header": ("a", "b", "c", "at", "seconds"), "timestamp_column": "at"}


@pytest.mark.parametrize(
    "content",
    [CALLS, CALLS.replace('",', '";'), "\n" + CALLS.replace("\n", ",\r\n"), "A,B,C,At,Seconds\n" + CALLS],
    ids=["commas", "semicolons", "a last separator", "a header after all"],
)
def test_a_flag_names_the_columns_and_the_first_row_counts(read, content):
    events = read(content, **NAMED)
    assert plain(events) == [
        ("2025-01-15T10:00:00Z", {"b": 100, "c": 200, "seconds": 27}),
        ("2025-01-15T10:01:00Z", {"b": '"Ann, B" <101>', "c": 200, "seconds": 3}),
    ]
    assert events == read("a,b,c,at,seconds\n" + CALLS, timestamp_column="at")


def test_a_column_without_a_name_is_left_out(read):
    assert plain(read(CALLS, header=("", "", "c", "timestamp", "")))[0][1] == {"c": 200}
    assert "Column 2 has no name" in read.notes


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CALLS, {}, "name its columns with --header"),
        (CALLS, {"header": ("a", "timestamp")}, "names 2 columns, but the rows have 5"),
        (CALLS, {"header": NAMED["header"]}, "No column is called 'timestamp'"),
        ('[{"at": 1}]', NAMED, "names its own columns"),
        ("#Fields: date time\n", NAMED, "names its own columns"),
        ("#Fields: time sc-bytes\n10:00:00 5\n", {}, "No column is called 'date'.*'time', 'sc-bytes'"),
        ("#Fields: date time a\n2025-01-15 10:00:00 5\n", {"columns": ("b",)}, "No column is called 'b'"),
    ],
)
def test_columns_that_do_not_fit_stop_the_import(read, content, options, cause):
    with pytest.raises(Invalid, match=cause):
        read(content, **options)


def test_a_date_and_a_time_are_joined_and_neither_may_be_missing(read):
    content = "Date;Time;v\n03/04/2025;9:05 PM;1\n14/04/2025;10:00;2\n14/04/2025;;3\n"
    assert plain(read(content, timestamp_column="date,time", timezone="Europe/Paris")) == [
        ("2025-04-03T19:05:00Z", {"v": 1}),
        ("2025-04-14T08:00:00Z", {"v": 2}),
        "4: timestamp: is missing",
    ]
    lines = '{"d": "2025-01-15", "t": "10:00:00"}\n{"d": "2025-01-15", "t": null}\n'
    assert plain(read(lines, timestamp_column="d,t")) == [
        ("2025-01-15T10:00:00Z", {}),
        "2: timestamp: is missing",
    ]


def test_a_timestamp_columns_own_name_may_hold_a_comma(read):
    assert plain(read('"Time, UTC",v\n2025-01-15,1\n', timestamp_column="Time, UTC"))[0][1] == {"v": 1}


CLOUDFRONT_FIELDS = (
    "date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) "
    "cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol "
    "cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type "
    "cs-protocol-version fle-status fle-encrypted-fields c-port time-to-first-byte "
    "x-edge-detailed-result-type sc-content-type sc-content-len sc-range-start sc-range-end"
)
CLOUDFRONT = f"#Version: 1.0\n#Fields: {CLOUDFRONT_FIELDS}\n" + "".join(
    f"2025-01-15 10:00:0{n} FRA56-P1 {size} 203.100.113.200 GET d1.example /a%20b {status} - curl/8 - - "
    f"Hit r{n}_x== {host} https 23 {taken} - TLSv1.3 TLS_AES_128_GCM_SHA256 Hit HTTP/2.0 - - 5100 0.001 "
    "Hit text/html;%20charset=utf-8 78 - -\n".replace(" ", "\t")
    for n, (size, status, host, taken) in enumerate(
        [(392, "200", "a.example", "1.250"), (0, "000", "b.example", "0.002"), (7, "200", "-", "0.001")]
    )
)


def test_a_cloudfront_log(read):
    with pytest.raises(Invalid, match="choose some with --columns"):
        read(CLOUDFRONT)
    first, second, third = read(
        gzip.compress(CLOUDFRONT.encode()),
        customer=None,
        customer_column="x-host-header",
        id_column="x-edge-request-id",
        columns=("sc-bytes", "time-taken", "c-ip", "sc-status", "cs(Referer)", "cs-uri-stem"),
    )
    assert (first["customer_id"], first["timestamp"]) == ("a.example", "2025-01-15T10:00:00Z")
    assert first["record"] == {
        "id": "r0_x==",
        "sc-bytes": 392,
        "time-taken": Decimal("1.25"),
        "c-ip": "203.100.113.200",
        "sc-status": 200,
        "cs-uri-stem": "/a%20b",
    }
    assert second["record"]["sc-status"] == "000"
    assert (third, read.notes) == ("5: customer_id: is missing", "")


def iis(fields, *rows):
    head = [
        "#Software: Microsoft Internet Information Services 10.0",
        "#Version: 1.0",
        "#Date: 2025-01-15 10:00:00",
    ]
    return "".join(f"{line}\r\n" for line in [*head, f"#Fields: {fields} ", *rows])


def test_an_iis_log_whose_fields_repeat_and_change(read):
    content = (
        iis("date time cs-uri-query sc-bytes", "2025-01-15 10:00:00 - 5")
        + iis("date time cs-uri-query sc-bytes", '2025-01-15 10:00:01 q="a 6')
        + iis("sc-bytes cs-bytes time date", "7 1 10:00:02 2025-01-15", "- 2 10:00:03 2025-01-15")
        + iis("time sc-bytes", "10:00:04 8")
        + iis("date time cs-bytes", "2025-01-15 10:00:05 3", "2025-01-15 10:00:06")
        + "\0" * 50
    )
    *good, undated, last, cut = plain(read(content))
    assert [*good, last] == [
        ("2025-01-15T10:00:00Z", {"sc-bytes": 5}),
        ("2025-01-15T10:00:01Z", {"cs-uri-query": 'q="a', "sc-bytes": 6}),
        ("2025-01-15T10:00:02Z", {"sc-bytes": 7, "cs-bytes": 1}),
        ("2025-01-15T10:00:03Z", {"cs-bytes": 2}),
        ("2025-01-15T10:00:05Z", {"cs-bytes": 3}),
    ]
    assert undated.startswith("21: No column is called 'date'")
    assert cut == "27: has 2 fields, but the #Fields line above it has 3"
    assert "The fields change at line 14, so only some rows have 'cs-bytes', 'cs-uri-query'" in read.notes
    assert plain(read(content, columns=("cs-bytes",)))[0][1] == {}


def test_a_logs_quoted_strings_and_odd_numbers(read):
    rows = ['2025-01-15 10:00:00 "a ""b"" c" 5', '2025-01-15 10:00:00 "a 1,234']
    assert [each[1] for each in plain(read(iis("date time s n", *rows)))] == [
        {"s": 'a "b" c', "n": 5},
        {"s": '"a', "n": "1,234"},
    ]
    assert "'1,234' at line 6 stay text" in read.notes


def test_a_quote_is_a_character_in_a_log_that_quotes_no_string(read):
    assert plain(read(iis("date time s n", '2025-01-15 10:00:00 "a 6"')))[0][1] == {"s": '"a', "n": '6"'}


def test_a_row_above_the_first_fields_line_is_not_passed_over(read):
    assert read("2025-01-15 09:00:00 1\n" + iis("date time n")) == ["1: has no #Fields line above it"]


def test_a_comment_about_fields_above_a_header_makes_no_log(read):
    assert plain(read("#Fields: see the wiki\ntimestamp,v\n2025-01-15,1\n"))[0][1] == {"v": 1}


ITEMS = [
    '{"timestamp": "2025-01-15", "v": 0.1234567890123456789012345, "data": {"s": "é]},\\"["}}',
    '{"timestamp": "2025-01-16", "v": 12345678901234567890123, "tags": ["a"]}',
]
ARRAY = "[\n  " + ",\n  ".join(ITEMS) + "\n]\n"


@pytest.mark.parametrize(
    "content",
    [
        ARRAY,
        f"[{','.join(ITEMS)}]",
        f"\n [{ITEMS[0]}]\n[]\n[{ITEMS[1]}]",
        ARRAY.replace("\n", "\r").encode("utf-8-sig"),
        gzip.compress(ARRAY.replace("\n", "\r\n").encode("utf-16"), mtime=0),
    ],
    ids=["indented", "one line", "pages", "a mark and CR", "UTF-16 in gzip"],
)
def test_an_array_gives_the_events_and_ids_of_its_lines(read, content):
    events = read(content)
    assert [each["record"]["v"] for each in events] == [
        Decimal("0.1234567890123456789012345"),
        12345678901234567890123,
    ]
    assert events == read("\n".join(ITEMS))


def test_a_bad_item_is_refused_alone_with_its_line(read):
    events = read(ARRAY.replace("\n]", ',\n  5,\n  {"v": 1,\n "v": 2}]'))
    assert events[2:] == ["4: is not a JSON object", "5: has the key 'v' twice, with different values"]
    assert read("[ ]") == []


BROKEN = {
    "no end": (ARRAY[:-2], "line 4, after item 2: it is cut short"),
    "half an item": (ARRAY[:-30], "line 3, after item 1: it is cut short"),
    "no comma": (ARRAY.replace("},\n", "}\n"), "line 3, after item 1: expecting ',' or ']'"),
    "a last comma": (ARRAY.replace("\n]", ",\n]"), "line 4, after item 2: expecting value"),
    "more after it": (ARRAY + "done", r"line 5, after item 2: expecting '\['"),
    "deep": ('[{"a":' + "[" * 10**5, "too deep"),
    "a long item": ('[{"a":"' + "x" * 2**21 + '"}]', "Item 1 of the array, at line 1, is longer than 1 MiB"),
}


@pytest.mark.parametrize(("content", "cause"), BROKEN.values(), ids=BROKEN)
def test_a_broken_array_is_refused_whole(read, content, cause):
    with pytest.raises(Invalid, match=cause):
        read(content)


VALUES = st.recursive(
    st.integers() | st.text(max_size=5) | st.none(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=3,
)


@seed(1)
@settings(max_examples=100, deadline=None, database=None)
@given(st.lists(VALUES, max_size=20), st.integers(1, 50), st.sampled_from([None, 1]))
def test_items_are_the_same_wherever_the_text_is_cut(values, size, indent):
    text = json.dumps(values, indent=indent)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_array, "MAX_LINE", 300)
        items = list(json_array.items_in(text[at : at + size] for at in range(0, len(text), size)))
    assert [json.loads(item) for _, item in items] == values


def test_an_array_on_one_line_is_not_held_in_memory(tmp_path):
    (path := tmp_path / "wide.json").write_text(
        "[" + ",".join([f'{{"s":"{"é" * 9999}"}}'] * 1500) + "]", "utf-8"
    )
    tracemalloc.start()
    try:
        assert sum(1 for _ in json_array.items_in(Source(path, None).chunks())) == 1500
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size // 4
    finally:
        tracemalloc.stop()


def test_the_command_takes_the_flags(tmp_path):
    (file := tmp_path / "calls.csv").write_text("2025-01-15,10:00:00,27\n")
    flags = ["--header", "day, at, seconds", "--timestamp-column", "day,at", "--event-type", "call"]
    assert "1 event valid" in meterline("import", file, *flags, "--customer", "acme", "--dry-run").stdout


def test_a_log_that_loses_a_measured_field_at_its_second_change_says_so(tmp_path):
    read = Reader(tmp_path, event_type="call", customer="acme")
    read(
        "#Fields: date time sc-bytes\n2025-01-15 10:00:00 5\n"
        "#Fields: date time sc-bytes cs-uri\n2025-01-15 10:00:01 6 /a\n"
        "#Fields: date time cs-uri\n2025-01-15 10:00:02 /b\n",
        ["sc-bytes"],
    )
    assert "sc-bytes" in read.notes


def test_a_logs_row_that_lacks_a_field_is_refused_although_it_has_a_quoted_space(tmp_path):
    read = Reader(tmp_path, event_type="call", customer="acme")
    log = '#Fields: date time agent sc-bytes\n2025-01-15 10:00:00 "curl 8" 5\n2025-01-15 10:00:01 "curl 8"\n'
    whole, short = read(log)
    assert whole["record"]["sc-bytes"] == 5
    assert isinstance(short, str), (short, read.notes)


def test_a_logs_row_that_begins_like_a_directive_is_read_or_refused(tmp_path):
    read = Reader(tmp_path, event_type="call", customer="acme")
    log = "#Fields: channel date time v\n#ops:eu 2025-01-15 10:00:00 5\ngeneral 2025-01-15 10:00:01 6\n"
    assert len(read(log)) == 2
