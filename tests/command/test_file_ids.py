"""A file's rows keep the ids that they were always given, and no row takes another's place unnoticed."""

import pytest

from meterline.base.errors import Invalid
from meterline.base.values.instants import parse
from tests.support.files import Reader, full_width


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path, event_type="call", customer="acme")


def made(fingerprint, count):
    return [f"{fingerprint}-{number}" for number in range(1, count + 1)]


# Recorded from version 0.1.0. If one of these changes, a file that it imported counts twice.
RECORDED = {
    "one date": (
        "timestamp,v\n" + "".join(f"2025-01-15,{n}\n" for n in range(1, 13)),
        {},
        made("e426b847f31c27dc", 12),
    ),
    "a title and money": (
        "Title\n\ntimestamp;v;note\n2025-01-01;$5; é \n\n2025-01-02;$6;\n",
        {},
        made("ea9f8311e535988e", 2),
    ),
    "a customer column": (
        "timestamp,customer_id,v\n2025-01-01,a,1\n",
        {"customer": None},
        made("e769003d7c189a18", 1),
    ),
    "an unused id": (
        "timestamp,id,v\n2025-01-01,a,1\n2025-01-02,a,2\n",
        {"make_ids": True},
        made("6eb7e92d24cfca7f", 2),
    ),
    "nested JSON": (
        '{"timestamp":"2025-01-01","v":1.50,"data":{"ms":10,"l":[{"a":null}],"e":{}}}\n',
        {"columns": ("v",)},
        made("02526d7b42579b48", 1),
    ),
    "a record": (
        '{"record":{"v":1,"w":[1,"a"]},"timestamp":"2025-01-01"}\n',
        {},
        made("aaae563dd128d976", 1),
    ),
    "its own ids": (
        f"timestamp,id\n2025-01-01,'$5\n2025-01-01,'007\n2025-01-01,{full_width('12')}\n2025-01-01,a|b\n",
        {},
        ["'$5", "007", full_width("12"), "a|b"],
    ),
}


@pytest.mark.parametrize(("content", "options", "ids"), RECORDED.values(), ids=RECORDED)
def test_a_file_keeps_its_recorded_ids(read, content, options, ids):
    assert read.ids(content, **options) == ids


def test_refused_lines_keep_their_part_in_the_ids_of_the_rest(read):
    content = '{"timestamp":"2025-01-01","v":1,"v":2}\nnot json\n{"timestamp":"2025-01-01","v":3}\n'
    assert read(content)[2]["record"]["id"] == "83942d5f91a35a87-3"


def rank(event):
    return parse(event["timestamp"]), event["record"]["id"]


def test_tied_rows_rank_in_the_files_order_and_keep_their_own_numbers(read):
    rows = [(f"2025-01-0{1 + n % 2}T00:00:00Z", f"c{n % 3}", n) for n in range(1, 1200)]
    content = "timestamp,customer_id,v\n" + "".join(f"{at},{who},{n}\n" for at, who, n in rows)
    order = {}
    for each in sorted(read(content, customer=None), key=rank):
        at, who, number = rows[each["record"]["v"] - 1]
        assert each["record"]["id"].endswith(f"-{number}")
        assert each["customer_id"] == who
        assert 0 <= parse(each["timestamp"]) - parse(at) <= 3
        order.setdefault((at, who), []).append(number)
    assert sum(map(len, order.values())) == len(rows)
    assert all(values == sorted(values) for values in order.values())


def test_a_row_that_the_api_would_refuse_keeps_its_own_number(read):
    content = "timestamp,v\n" + "".join(f"2025-01-15,{'x' * 40_000 if n == 2 else n}\n" for n in range(1, 13))
    events = read(content)
    assert events[1]["record"]["id"].endswith("-2")
    assert events == sorted(events, key=rank)


def test_a_tied_row_does_not_pass_one_that_is_a_microsecond_later(read):
    events = read("timestamp,v\n2025-01-15T00:00:00.000001Z,0\n" + "2025-01-15T00:00:00Z,1\n" * 11)
    assert max(events, key=rank)["record"]["v"] == 0


def test_a_tied_row_never_leaves_its_second(read):
    last = "2025-01-31T23:59:59.999999Z"
    assert {each["timestamp"] for each in read("timestamp,v\n" + f"{last},1\n" * 12)} == {last}


def test_rows_with_their_own_ids_keep_their_time(read):
    events = read("timestamp,id\n" + "".join(f"2025-01-15,{n}\n" for n in range(1, 13)))
    assert {each["timestamp"] for each in events} == {"2025-01-15T00:00:00Z"}


def test_several_columns_make_one_id_and_stay_properties(read):
    content = "timestamp,a,b\n2025-01-01,x,1\n2025-01-01,x|y,z\n2025-01-01,x,y|z\n"
    records = read.records(content, id_column="a, B")
    assert records[0] == {"id": "x|1", "a": "x", "b": 1}
    assert len({each["id"] for each in records}) == 3
    assert read.ids('{"timestamp":"2025-01-01","a":"x","b":1.0}', id_column="a,b") == ["x|1"]


def test_a_joined_id_fits_however_long_its_parts(read):
    content = "timestamp,a,b\n" + "".join(f"2025-01-01,{'x' * 300},{n}\n" for n in range(2))
    first, second = read.ids(content, id_column="a,b")
    assert first != second
    assert len(first) <= 256


def test_a_joined_id_needs_all_its_parts(read):
    assert read("timestamp,a,b\n2025-01-01,x,\n", id_column="a,b") == ["2: record.id: b: is missing"]
    with pytest.raises(Invalid, match="No column is called 'c'"):
        read("timestamp,a,b\n2025-01-01,x,y\n", id_column="a,c")


def test_an_id_column_may_have_a_comma_in_its_name(read):
    assert read.ids('timestamp,a,b,"a,b"\n2025-01-01,1,2,x\n', id_column="a,b") == ["x"]


def test_two_spellings_of_one_id_are_a_repeat(read):
    with pytest.raises(Invalid, match="repeats a value at line 2"):
        read('{"timestamp":"2025-01-01","id":1}\n{"timestamp":"2025-01-01","id":1.0}\n')


@pytest.mark.parametrize(
    ("header", "options", "kept"),
    [
        ("id,v", {"make_ids": True}, {"original_id": "007", "v": 1}),
        ("record/id,record/v", {"make_ids": True}, {"original_id": "007", "v": 1}),
        ("id,v", {"make_ids": True, "columns": ("id",)}, {"original_id": "007"}),
        ("id,original_id", {"make_ids": True}, {"original_original_id": "007", "original_id": 1}),
        ("id,record_id", {"make_ids": True}, {"original_id": "007", "record_id": 1}),
        ("id,key", {"id_column": "key"}, {"original_id": "007"}),
    ],
)
def test_an_id_column_that_is_not_the_id_is_kept(read, header, options, kept):
    (record,) = read.records(f"timestamp,{header}\n2025-01-01,007,1\n", **options)
    assert record == {"id": record["id"], **kept}
    assert "is kept as" in read.notes


def test_a_full_record_goes_in_without_the_unused_id_and_says_so(read):
    content = "timestamp,id," + ",".join(f"c{n}" for n in range(24)) + "\n2025-01-01,a" + ",1" * 24
    assert len(read.records(content, make_ids=True)[0]) == 25
    assert "'id' is left out" in read.notes


def test_a_prefix_keeps_two_files_ids_apart(read):
    assert read.ids("timestamp,id\n2025-01-01,1\n", id_prefix="march") == ["march|1"]
