"""A catalogue file's YAML means what it says, however it was saved."""

from decimal import Decimal

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from meterline.base.values.exact_json import canonical
from meterline_cli.catalog import yaml_reading
from meterline_cli.catalog.mistakes import Mistaken
from meterline_cli.catalog.yaml_writing import entry_lines

TEXTS = ["no", "on", "Off", "y", "010", "0x10", "1_000", "12:30", "2025-06-01", ".inf", ".nan", "=", "1.2.3"]


@pytest.fixture(params=["CSafeLoader", "SafeLoader"])
def read(request, monkeypatch):
    """PyYAML has its C parser only where it was built with one."""
    monkeypatch.setattr(yaml_reading, "_PARSER", getattr(yaml, request.param, yaml.SafeLoader))
    return lambda content: yaml_reading.read(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("text", TEXTS)
def test_what_yaml_1_1_takes_for_something_else_is_text(read, text):
    assert read(f"{text}: {text}").value == {text: text}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1", Decimal("0.1")),
        ("1e3", Decimal(1000)),
        ("-7", -7),
        ("0.12345678901234567890123456789012345678", Decimal("0.12345678901234567890123456789012345678")),
        ("true", True),
        ("FALSE", False),
        ("~", None),
        ("", None),
        ("'12'", "12"),
        ('"true"', "true"),
        ("!!str 12", "12"),
    ],
)
def test_numbers_are_exact_and_quotes_make_text(read, text, value):
    found = read(f"a: {text}").value["a"]
    assert (found, type(found)) == (value, type(value))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends_change_neither_values_nor_lines(read, encoding, end):
    node = read("# note\n\na:\n  - Café\n  - |\n    x\n    y\n".replace("\n", end).encode(encoding))
    assert (node.value, node.line_of(["a", "1"])) == ({"a": ["Café", "x\ny\n"]}, 5)


def test_an_alias_repeats_its_anchor(read):
    assert read("---\na: &x [1]\nb: *x\n---\n").value == {"a": [1], "b": [1]}


def bomb():
    levels = (f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 10)}]" for n in range(30))
    return "\n".join(["a0: &a0 [x]", *levels])


MISTAKES = {
    "a field twice": ("a: 1\nb: 2\na: 3", 3, "on line 1 too"),
    "a tab": ("a:\n\t- 1", 2, "indented with a tab"),
    "a no-break space": ("a:\n  - b: 1\n  \xa0 c: 2\n    d: 3", 3, "indented with the character '\\xa0'"),
    "one after a colon": ("a:\n  - b:\xa0x\n    c: 2", 2, "colon is followed by '\\xa0'"),
    "a code fence": ("```yaml\na: 1\n```", 1, "Markdown"),
    "an open bracket": ("a: [1\nb: 2\n", 2, "begins on line 1"),
    "a colon in text": ("a: 1\nb: Pro: yearly", 2, "in quotes"),
    "a code page": ("a: 1\nb: Café\n".encode("cp1252"), 2, "save the file as UTF-8"),
    "a control character": ("a: 1\nb: \x1b[31m", 2, "'\\x1b'"),
    "a tag": ("a: 1\nb: !!float 1", 2, "tag"),
    "a merge": ("a: &x {b: 1}\nc:\n  <<: *x", 3, "<<"),
    "two documents": ("a: 1\n---\nb: 2", 3, "second document"),
    "a list as a name": ("[a]: 1", 1, "must be text"),
    "an alias inside its anchor": ("a: &x\n  - *x", 2, "no anchor '&x'"),
    "an alias bomb": (bomb(), 7, "aliases repeat"),
    "deep nesting": ("a: 1\nb: " + "[" * 2000, 2, "nest"),
    "deep aliases": ("a: &x " + "[" * 90 + "]" * 90 + "\nb: " + "[" * 90 + "*x" + "]" * 90, 2, "nested more"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_named_with_its_line(read, name):
    content, line, words = MISTAKES[name]
    with pytest.raises(Mistaken) as raised:
        read(content)
    (mistake,) = raised.value.mistakes
    assert (mistake.line, words in mistake.message) == (line, True), mistake


texts = st.text() | st.sampled_from(
    [*TEXTS, "1e3", "null", "true", "<<", "a\u2028b", "a\x85b", "- a", "a: b", "?"]
)
scalars = st.none() | st.booleans() | st.integers() | st.decimals(-(10**20), 10**20, places=18) | texts
values = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(texts, inner), max_leaves=10)


@settings(deadline=None, derandomize=True, max_examples=100)
@given(st.dictionaries(texts, values, min_size=1, max_size=4))
def test_what_is_written_is_read_back(fields):
    written = "\n".join(["things:", *entry_lines(fields), ""])
    assert canonical(yaml_reading.read(written.encode()).value) == canonical({"things": [fields]})


def test_text_stays_text_for_other_tools():
    assert yaml.safe_load("\n".join(entry_lines({"a": TEXTS}))) == [{"a": TEXTS}]
