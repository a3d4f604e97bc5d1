"""YAML as JSON's values, each with its line.

PyYAML only parses. Its own values follow YAML 1.1, in which `no` is false, `010` is 8, `12:30` is 750 and
`0.1` is a float. Here only JSON's numbers, the booleans and null are not text.
"""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import yaml

from meterline.base.errors import quoted
from meterline.base.values import exact_json
from meterline_cli.catalog.mistakes import Mistaken

MAX_BYTES = 16 * 1024 * 1024
_MAX_DEPTH = 100
_MAX_REPEATED = 1_000_000
"""The values and characters that aliases may add."""

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]+)?")
_WORDS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **dict.fromkeys(("true", "True", "TRUE"), True),
    **dict.fromkeys(("false", "False", "FALSE"), False),
}
_TEXT_TAG = "tag:yaml.org,2002:str"
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(frozen=True)
class Node:
    value: Any
    line: int
    members: Mapping[str, "Node"] = field(default_factory=dict)
    """Those of a list go by their index."""
    size: int = 1
    """Its values and characters, with aliases written out."""
    depth: int = 0

    def line_of(self, path: Sequence[str]) -> int:
        """For a path that the file lacks, that of the nearest thing which it has."""
        return self.members[path[0]].line_of(path[1:]) if path and path[0] in self.members else self.line


def unquoted(text: str) -> object:
    """What text without quotes stands for."""
    return exact_json.loads(text) if _NUMBER.fullmatch(text) else _WORDS.get(text, text)


def read(data: bytes) -> Node:
    text = _decoded(data)
    try:
        return _Composer(yaml.parse(text, _PARSER)).document()
    except yaml.MarkedYAMLError as error:
        raise _not_yaml(error, text.split("\n")) from None


def _decoded(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise Mistaken.at(1, "The file is larger than 16 MiB; split it")
    encoding = json.detect_encoding(data)  # YAML has the same encodings, and tells them apart in the same way
    try:
        text = re.sub(r"\r+\n?", _line_ends, data.decode(encoding))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise Mistaken.at(line, "This line is not Unicode text; save the file as UTF-8") from None
    if found := yaml.reader.Reader.NON_PRINTABLE.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise Mistaken.at(line, f"YAML does not allow the character {quoted(found[0])}; remove it")
    return text


def _line_ends(found: re.Match[str]) -> str:
    return "\n" if found[0].endswith("\n") else "\n" * len(found[0])


def _not_yaml(error: yaml.MarkedYAMLError, lines: list[str]) -> Mistaken:
    line = min(error.problem_mark.line + 1, len(lines)) if error.problem_mark else 1
    if odd := re.match(r"[ -]*([^\S ])", lines[line - 1]):
        what = "a tab" if odd[1] == "\t" else f"the character {quoted(odd[1])}"
        return Mistaken.at(line, f"This line is indented with {what}; use spaces")
    # YAML takes such a space for a letter, and so may stumble only on the next line.
    for near in range(max(line - 1, 1), line + 1):
        if odd := re.search(r":([^\S \t])", lines[near - 1]):
            return Mistaken.at(near, f"A colon is followed by {quoted(odd[1])}; use a plain space")
    if lines[line - 1].startswith("```"):
        return Mistaken.at(line, "This line is Markdown; remove it")
    cause = f"This is not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line + 1 < line:
        cause += f", {error.context} that begins on line {error.context_mark.line + 1}"
    return Mistaken.at(line, f"{cause}. Check the indentation, and put text with : # [ or {{ in quotes")


class _Composer:
    def __init__(self, events: Iterator[Any]) -> None:
        self._events = events
        self._anchors: dict[str, Node] = {}
        self._repeated = 0

    def document(self) -> Node:
        starts = (each for each in self._events if isinstance(each, yaml.DocumentStartEvent))
        nodes = (self._node(next(self._events), 0) for _ in starts)
        filled = (each for each in nodes if each.value is not None)
        root = next(filled, Node(None, 1))
        if second := next(filled, None):
            raise Mistaken.at(second.line, "A second document begins here; remove the --- before it")
        return root

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self._alias(str(event.anchor), line, depth)
        _check_depth(depth, line)
        if isinstance(event, yaml.ScalarEvent) and event.tag in (None, _TEXT_TAG):
            value = event.value if event.style or event.tag else unquoted(event.value)
            node = Node(value, line, size=1 + len(event.value))
        elif event.tag:
            raise Mistaken.at(line, f"The tag {quoted(event.tag)} has no meaning here; remove or quote it")
        elif isinstance(event, yaml.SequenceStartEvent):
            members = {str(at): self._node(each, depth + 1) for at, each in enumerate(self._until_end())}
            node = _collection([each.value for each in members.values()], line, members)
        else:
            members = self._fields(depth + 1)
            node = _collection({name: each.value for name, each in members.items()}, line, members)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _until_end(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _fields(self, depth: int) -> dict[str, Node]:
        fields: dict[str, Node] = {}
        for key in self._until_end():
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarEvent):
                raise Mistaken.at(line, "A field's name must be text")
            if key.value == "<<" and not key.style:
                raise Mistaken.at(line, "Merging with << is not supported; write the fields out")
            if key.value in fields:
                first = fields[key.value].line
                raise Mistaken.at(line, f"{quoted(key.value)} is given on line {first} too; remove one")
            node = self._node(next(self._events), depth)
            fields[key.value] = Node(node.value, line, node.members, node.size + len(key.value), node.depth)
        return fields

    def _alias(self, name: str, line: int, depth: int) -> Node:
        # An anchor is known once its value is whole, so none can hold itself.
        if not (node := self._anchors.get(name)):
            raise Mistaken.at(line, f"There is no anchor {quoted('&' + name)} that ends before this alias")
        self._repeated += node.size
        if self._repeated > _MAX_REPEATED:
            raise Mistaken.at(line, "The aliases repeat more than a million characters; use fewer")
        _check_depth(depth + node.depth, line)
        return node


def _collection(value: object, line: int, members: Mapping[str, Node]) -> Node:
    size = 1 + sum(each.size for each in members.values())
    return Node(value, line, members, size, 1 + max((each.depth for each in members.values()), default=0))


def _check_depth(depth: int, line: int) -> None:
    if depth > _MAX_DEPTH:
        raise Mistaken.at(line, f"This is nested more than {_MAX_DEPTH} deep; flatten it")
