"""What a column holds is read as it was meant, or the user is told."""

from decimal import Decimal

import pytest

from meterline.base.errors import Invalid
from tests.support.files import Reader, full_width

START = '{"id":"1","timestamp":"2025-01-15",'


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path, event_type="call", customer="acme")


@pytest.fixture
def column(read):
    def column(*cells, separator=",", **options):
        rows = [("id", "timestamp", "v"), *((str(n), "2025-01-15", f'"{v}"') for n, v in enumerate(cells))]
        return [each.get("v") for each in read.records("\n".join(map(separator.join, rows)), **options)]

    return column


def test_nested_json_gets_dotted_keys(read):
    line = '{"id":"1","time":"2025-01-15T00:00:00Z","subject":"c1","data":{"ms":10}}'
    flags = {"customer": None, "customer_column": "subject", "timestamp_column": "time"}
    for columns in (None, ("data.ms",), ("data",)):
        assert read.records(line, **flags, columns=columns) == [{"id": "1", "data.ms": 10}]


def test_a_nested_key_can_be_any_part_of_the_event(read):
    line = '{"meta":{"at":"2025-01-15","who":"c1","n":7},"record":{"usage":{"in":3}}}'
    (found,) = read(
        line, customer=None, customer_column="meta.who", timestamp_column="meta.at", id_column="meta.n"
    )
    assert (found["customer_id"], found["record"]) == ("c1", {"id": 7, "usage.in": 3})


@pytest.mark.parametrize("members", ['"a.b":1,"a":{"b":2}', '"a":1,"a":2', '"record/a":1,"record":{"a":2}'])
def test_a_json_line_with_two_values_for_a_key_is_refused(read, members):
    good, bad = read(f'{{"id":"0","timestamp":"2025-01-15"}}\n{START}{members}}}')
    assert good["record"] == {"id": "0"}
    assert bad.startswith("2: ")


def test_nesting_that_is_not_chosen_does_no_harm(read):
    assert read.records(START + '"v":1,"a.b":1,"a":{"b":2}}', columns=("v",)) == [{"id": "1", "v": 1}]


def test_a_chosen_column_must_be_in_some_json_line(read):
    content = START + '"tokens":5}\n{"id":"2","timestamp":"2025-01-15","ms":1}'
    assert read.records(content, columns=("tokens", "ms")) == [{"id": "1", "tokens": 5}, {"id": "2", "ms": 1}]
    with pytest.raises(Invalid, match=r"No column is called 'tokns'.*'tokens'"):
        read(content, columns=("tokns", "ms"))


def test_a_chosen_column_is_found_inside_a_json_record(read):
    assert read.records(START + '"record":{"v":5,"w":6}}', columns=("v",)) == [{"id": "1", "v": 5}]


def test_a_string_among_json_numbers_is_pointed_out(read):
    read(START + '"v":"NaN","w":"a"}\n{"id":"2","timestamp":"2025-01-15","v":1,"w":"b"}')
    assert read.notes == "In 'v', strings such as 'NaN' at line 1 stay text and add nothing to a sum."


def test_json_lines_under_a_comment_are_refused_with_that_cause(read):
    with pytest.raises(Invalid, match="first line is no JSON object"):
        read("# March\n" + START + '"v":1}')


def test_json_lines_of_which_none_fits_are_refused_whole(read):
    with pytest.raises(Invalid, match="--id-column"):
        read(START + '"v":5}', id_column="key")


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        ("timestamp,,v\n2025-01-15,5,1", {}, "Column 2 has no name"),
        ("timestamp,customer_id\n2025-01-15,acme\n2025-01-15,globex", {}, "'globex' at line 3"),
        (START + '"record":{"v":1}}\n{"id":2,"timestamp":"2025-01-15","w":1,"record":{"v":1}}', {}, "'w'"),
        ("timestamp,v\n2025-01-15,1", {"text_columns": ("w",)}, "--text-columns names 'w'"),
        ("timestamp,v\n2025-01-15,1", {"columns": ()}, "only its id"),
        (START + '"v":"$12.50"}', {}, "'$12.50' at line 1 stay text"),
        (START + '"data":{"ms":1}}', {"measured": ["ms"]}, "not the same as 'data.ms'"),
    ],
    ids=[
        "unnamed",
        "overridden",
        "beside a record",
        "no such text",
        "none chosen",
        "a JSON string",
        "nested",
    ],
)
def test_what_will_not_count_is_pointed_out(read, content, options, note):
    read(content, **options)
    assert note in read.notes


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$12.50", "$3", "0", "", "$ -"], ["12.5", "3", "0", None, None]),
        (["-$1.50", "$-1.50", "($1.50)", "$(1.50)", "$ 1.50-"], ["-1.5"] * 5),
        (["12,50 €", "1.000,00€", "€3"], ["12.5", "1000", "3"]),
        (["R$ 1,50"], ["1.5"]),
        (["₹5", "₹1,000.25"], ["5", "1000.25"]),
        (["¥5", "\N{FULLWIDTH YEN SIGN}" + full_width("12")], ["5", "12"]),
        ([full_width("12"), full_width("-0.5"), "3"], ["12", "-0.5", "3"]),
        (["\N{ARABIC-INDIC DIGIT FOUR}\N{ARABIC-INDIC DIGIT TWO}"], ["42"]),
    ],
)
def test_money_and_other_digits_are_read_as_numbers_with_a_note(read, column, cells, numbers):
    assert column(*cells) == [each and Decimal(each) for each in numbers]
    assert "read as numbers" in read.notes
    assert "stay text" not in read.notes


@pytest.mark.parametrize("cells", [["$5", "€5"], ["$5", "R$5"], ["1", "2", "3", "£5", "5 €"]])
def test_mixed_currencies_are_refused_unless_the_column_is_text(column, cells):
    with pytest.raises(Invalid, match=r"mixes currencies.*line.*--text-columns"):
        column(*cells)
    assert column(*cells, text_columns=("v",)) == cells


@pytest.mark.parametrize(("cell", "mark"), [("$1,234", "point"), ("1.234 €", "comma")])
def test_money_with_an_ambiguous_mark_needs_the_flag(column, cell, mark):
    with pytest.raises(Invalid, match="ambiguous"):
        column(cell)
    assert column(cell, decimal=mark) == [1234]


@pytest.mark.parametrize("cell", ["1,234", "1,234.5", "1,5", "1 234", "$5", full_width("12")])
def test_a_number_that_stays_text_among_text_is_pointed_out(read, column, cell):
    assert column("free", "unknown", "none yet", cell) == ["free", "unknown", "none yet", cell]
    assert f"{cell!r} at line 5 stay text" in read.notes


@pytest.mark.parametrize(("mark", "number"), [("point", 1234), ("comma", Decimal("1.234"))])
def test_the_decimal_flag_makes_it_a_number_among_text(read, column, mark, number):
    column("free", "unknown", "1,234")
    assert "--decimal" in read.notes
    assert column("free", "unknown", "1,234", decimal=mark) == ["free", "unknown", number]
    assert "read as numbers" in read.notes


def test_a_point_among_text_beside_semicolons_is_pointed_out(read, column):
    assert column("a", "b", "1.234", separator=";")[2] == Decimal("1.234")
    assert "--decimal" in read.notes
    assert column("a", "b", "1.234", separator=";", decimal="comma")[2] == 1234


@pytest.mark.parametrize(
    "cells", [["12 GB"], ["USD 5"], ["1,23,456"], ["1.5", "1.234.567"], ["1", "1.5e+99"], ["1", "9" * 39]]
)
def test_a_quantity_that_cannot_be_read_is_pointed_out(read, column, cells):
    assert column(*cells)[-1] == cells[-1]
    assert f"{cells[-1]!r} at line {len(cells) + 1} stay text" in read.notes


def test_text_stays_text_without_a_note(read, column):
    cells = ["eu-west-1", "1.2.3", "5 m\N{SUPERSCRIPT TWO} of floor", "$HOME", "a, b", "2025-01-01"]
    assert column(*cells) == cells
    assert read.notes == ""
