"""A file as people save it gives the events of the clean file, or is refused with its cause."""

import gzip
from decimal import Decimal

import pytest
import simplejson
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from meterline.base.errors import Invalid
from meterline.base.values.cells import cell_for
from meterline_cli.files.columns import Column
from tests.support.client import event
from tests.support.files import Reader, full_width

HEADER = "timestamp,event_type,customer_id,record/id,record/gb,record/code,record/note"
CLEAN = f"""{HEADER}
2025-03-04 09:30:00,call,Müller,007,1234.5,007,café
2025-03-14 21:05:00,call,0042,8,-0.25,120,
"""
EVENTS = [
    event("007", "2025-03-04T09:30:00Z", "Müller", gb=Decimal("1234.5"), code="007", note="café"),
    event("8", "2025-03-14T21:05:00Z", "0042", gb=Decimal("-0.25"), code="120"),
]
EUROPEAN = CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("0.25", "0,25")


def dated(first, second):
    return CLEAN.replace("2025-03-04 09:30:00", first).replace("2025-03-14 21:05:00", second)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";"),
    "a sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "spaces in thousands": EUROPEAN.replace("1.234", "1\xa0234"),
    "commas in thousands": CLEAN.replace("1234.5", '"1,234.50"'),
    "negatives in brackets": CLEAN.replace("-0.25", "(0.25)"),
    "a trailing minus": EUROPEAN.replace("-0,25", "0,25-"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "a title": 'Usage, "March\nExported today,,\n\n' + CLEAN,
    "upper-case headers": CLEAN.replace(HEADER, HEADER.upper()),
    "headers with spaces": CLEAN.replace(HEADER, HEADER.replace("_", " ").replace(",", " , ").title()),
    "spaces after commas": CLEAN.replace(",", ", "),
    "a trailing separator": CLEAN.replace("\n", ",\n"),
    "a repeated header": CLEAN.replace("café\n", f"café\n{HEADER}\n"),
    "NULL": CLEAN.replace("120,", "120,NULL"),
    "day first, as a later row shows": dated("04/03/2025 09:30", "14/03/2025 21:05"),
    "month first, with AM and PM": dated("3/4/2025 9:30 AM", "3/14/2025 9:05:00 PM"),
    "month names": dated("4 Mar 2025 09:30", '"March 14, 2025 21:05"'),
    "a web server's log": dated("04/Mar/2025:10:30:00 +0100", "[14/Mar/2025:21:05:00 +0000]"),
    "currency signs": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "($0.25)"),
    "currency signs behind": EUROPEAN.replace("234,5", "234,50\xa0€").replace("0,25", "0,25 €"),
    "full-width digits": CLEAN.replace("1234.5", full_width("1,234.5")).replace("-0.25", full_width("-0.25")),
    "epoch milliseconds": dated("1741080600000", "1741986300000"),
    "JSON Lines": "\r\n\r\n".join(simplejson.dumps(each) for each in EVENTS).encode("utf-8-sig"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_it_matches_the_clean_file(read, content):
    assert read(content) == EVENTS


SETTLED = {
    "03/04/2025": (dated("04/03/2025 09:30", "04/03/2025 09:30"), "--date-order", {"date_order": "dmy"}),
    "a short year": (dated("04.03.25 09:30", "14.03.25 21:05"), "--date-order", {"date_order": "dmy"}),
    "two date orders": (dated("14/03/2025", "03/14/2025"), "mix two orders", {"date_order": "dmy"}),
    "1,234": (
        CLEAN.replace("1234.5", '"1,234"').replace("-0.25", "7"),
        "'1,234' at line 2",
        {"decimal": "point"},
    ),
    "1.234 beside semicolons": (
        EUROPEAN.replace(",5", "").replace("-0,25", "7"),
        "--decimal",
        {"decimal": "comma"},
    ),
    "two decimal marks": (CLEAN.replace("-0.25", '"0,25"'), "has both", {"text_columns": ("gb",)}),
    "Central European": (
        CLEAN.replace("café", "Łódź").encode("cp1250"),
        r"cp1250 \(.*Łódź",
        {"encoding": "cp1250"},
    ),
    "Cyrillic": (
        CLEAN.replace("ü", "u").replace("café", "связь").encode("cp1251"),
        "--encoding",
        {"encoding": "cp1251"},
    ),
    "no timestamp column": (
        CLEAN.replace("timestamp", "when"),
        "--timestamp-column.*'when'",
        {"timestamp_column": "when"},
    ),
    "no customer column": (CLEAN.replace("customer_id", "who"), "--customer", {"customer_column": "WHO"}),
    "26 columns": (
        "timestamp,event_type,customer_id,"
        + ",".join(f"c{n}" for n in range(25))
        + "\n2025-01-01,a,b"
        + ",1" * 25,
        "26 columns.*--columns",
        {"columns": ("c1",)},
    ),
    "an id that repeats": (
        CLEAN.replace("record/", "").replace(",8,", ",007,"),
        "--make-ids",
        {"make_ids": True},
    ),
}


@pytest.mark.parametrize(("content", "cause", "flag"), SETTLED.values(), ids=SETTLED)
def test_it_is_refused_until_a_flag_settles_it(read, content, cause, flag):
    with pytest.raises(Invalid, match=cause):
        read(content)
    assert isinstance(read(content, **flag)[0], dict)


def test_a_flag_decides_how_an_ambiguous_value_is_read(read):
    content = 'timestamp,v\n03/04/2025,"1,234"\n'
    fixed = {"event_type": "call", "customer": "acme"}
    (european,) = read(content, **fixed, decimal="comma", date_order="dmy", timezone="Europe/Paris")
    (american,) = read(content, **fixed, decimal="point", date_order="mdy")
    assert (european["timestamp"], european["record"]["v"]) == ("2025-04-02T22:00:00Z", Decimal("1.234"))
    assert (american["timestamp"], american["record"]["v"]) == ("2025-03-04T00:00:00Z", 1234)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n\n", "empty"),
        (b"PK\x03\x04...", "save the sheet as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (CLEAN.replace("café", '"café'), "line 2 has a stray or unclosed quote"),
        (CLEAN.replace("record/code", "record/gb"), "Two columns"),
        ('{\n"data": [{"a": 1}]}', "give an array"),
        (CLEAN + "x" * 2**21, "1 MiB"),
    ],
    ids=["empty", "xlsx", "cut gzip", "open quote", "twin columns", "JSON object", "long line"],
)
def test_a_broken_file_is_refused_whole(read, content, cause):
    with pytest.raises(Invalid, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2025-03-14,call,acme,9", "has 4 cells"),
        ("Total,,,,1234.25,,", "timestamp: 'Total' is not a time"),
        ("1741080600,call,acme,9,1,,", "--epoch-seconds"),
        ("45720.5,call,acme,9,1,,", "day number"),
        ("2025-03-14,call,NULL,9,1,,", "customer_id: is missing"),
        ("2025-03-14,call,acme,1.23457E+11,1,,", "lost digits"),
    ],
)
def test_a_bad_row_is_refused_alone_with_its_line(read, row, cause):
    *good, bad = read(f"{CLEAN}\n{row}\n")
    assert good == EVENTS
    assert bad.startswith("5: ")
    assert cause in bad


def test_made_ids_follow_the_content_and_not_how_it_was_saved(read):
    content, fixed = "timestamp,v\n2025-01-01,1\n2025-01-01,1\n", {"event_type": "call", "customer": "acme"}

    def ids(content, **options):
        return [each["record"]["id"] for each in read(content, **{**fixed, **options})]

    first = ids(content)
    assert "Ids are made" in read.notes
    assert first == ids(("Title\n" + content.replace(",", ";").replace("\n", "\r\n\r\n")).encode("utf-16"))
    assert len({*first, *ids(content.replace(",1", ",2")), *ids(content, customer="globex")}) == 6


def test_a_header_in_another_case_feeds_the_aggregators_property(read):
    (found,) = read(
        "Timestamp,CONTEXT TOKENS\n2025-01-01,5\n", ["contextTokens"], event_type="a", customer="b"
    )
    assert found["record"]["contextTokens"] == 5


@pytest.mark.parametrize("value", ["$5.00", "12%", "about 5"])
def test_a_value_that_will_add_nothing_is_pointed_out(read, value):
    assert read(CLEAN.replace("-0.25", value))[1]["record"]["gb"] == value
    assert f"'{value}' at line 3" in read.notes


texts = st.text("=+-@' \t\n,.01e()[]\"$€\N{FULLWIDTH DIGIT ONE}", max_size=5) | st.sampled_from(
    ["NULL", "true", "n/a", "007", "1,234", '["a"]']
)
values = (
    texts
    | st.booleans()
    | st.decimals(-(10**6), 10**6, places=3)
    | st.integers(-5, 5)
    | st.lists(texts, max_size=2)
)


@seed(6)
@settings(max_examples=400, database=None, deadline=None)
@given(st.lists(values, min_size=1, max_size=5))
def test_any_column_that_the_export_writes_reads_back_the_same_and_is_no_formula(values):
    column, cells = Column("c", is_text=False), [cell_for(value) for value in values]
    for line, cell in enumerate(cells):
        column.observe(line, cell)
    column.settle(None, point_is_usual=True)
    for value, cell in zip(values, cells, strict=True):
        assert (column.value(cell), isinstance(column.value(cell), str)) == (value, isinstance(value, str))
        assert not (isinstance(value, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\n")))
