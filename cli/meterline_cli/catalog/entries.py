"""The entries of a catalogue file, checked with the API's own models as far as each can be by itself."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from pydantic import ValidationError

from meterline.base.errors import Problem, quoted
from meterline.base.values.fields import as_invalid
from meterline_cli.catalog import yaml_reading
from meterline_cli.catalog.forms import Form, form_of, strays
from meterline_cli.catalog.kinds import KINDS, Kind, Name
from meterline_cli.catalog.mistakes import Mistake, Mistaken
from meterline_cli.catalog.yaml_reading import Node

_IN_YAML = {
    "must be a JSON object": "must be fields, each as name: value",
    "must be an array": "must be a list",
    "must be a string": "must be text; put it in quotes",
}
_SECTIONS = ", ".join(each.section for each in KINDS)


@dataclass(frozen=True)
class Entry:
    kind: Kind
    code: str
    form: Form
    refers_to: frozenset[Name]
    node: Node

    @property
    def name(self) -> Name:
        return self.kind.prefix, self.code

    def mistakes(self, problems: Iterable[Problem]) -> list[Mistake]:
        return _mistakes(self.kind, self.node, problems)


def read(path: Path) -> list[Entry]:
    with path.open("rb") as file:
        return parse(file.read(yaml_reading.MAX_BYTES + 1))


def parse(data: bytes) -> list[Entry]:
    """In the order of the kinds, and then of the file."""
    root = yaml_reading.read(data)
    if not isinstance(root.value, dict):
        what = "is empty" if root.value is None else "is not a catalogue"
        raise Mistaken.at(root.line, f"The file {what}; it takes the lists {_SECTIONS}")
    entries: dict[Name, Entry] = {}
    mistakes = list(_bad_sections(root))
    for kind in KINDS:
        for node in _listed(root.members.get(kind.section)):
            try:
                entry = _entry(kind, node)
            except Mistaken as error:
                mistakes += error.mistakes
                continue
            if (first := entries.setdefault(entry.name, entry)) is not entry:
                cause = f"is also that of the {kind.noun} on line {first.node.line}; give each its own"
                mistakes += entry.mistakes([Problem("code", cause)])
    if mistakes:
        raise Mistaken(mistakes)
    return list(entries.values())


def _bad_sections(root: Node) -> Iterable[Mistake]:
    known = [each.section for each in KINDS]
    for name, node in root.members.items():
        if name not in known:
            fix = next((f"did you mean {each}?" for each in get_close_matches(name, known)), None)
            yield Mistake(
                node.line, f"{quoted(name)} is not a list of a catalogue; {fix or f'use {_SECTIONS}'}"
            )
        elif not isinstance(node.value, list | None):
            yield Mistake(node.line, f"{name} must be a list, in which each begins with `- code:`")


def _listed(section: Node | None) -> Iterable[Node]:
    return section.members.values() if section and isinstance(section.value, list) else ()


def _entry(kind: Kind, node: Node) -> Entry:
    refers_to: set[Name] = set()

    def noted(prefix: str, code: str) -> str:
        refers_to.add((prefix, code))
        return code

    problems = []
    if isinstance(node.value, dict) and node.value.get("code") is None:
        problems.append(Problem("code", f"is required, as that is how the {kind.noun} is found again"))
    try:
        model = kind.model.model_validate(node.value, context=noted)
        problems += [Problem(*each) for each in strays(node.value, model)]
    except ValidationError as error:
        problems += as_invalid(error, "").problems
    if problems:
        raise Mistaken(_mistakes(kind, node, problems))
    return Entry(kind, node.value["code"], form_of(model), frozenset(refers_to), node)


def _mistakes(kind: Kind, node: Node, problems: Iterable[Problem]) -> list[Mistake]:
    code = node.members["code"].value if "code" in node.members else None
    whose = f"{kind.noun} {quoted(code)}" if isinstance(code, str) else kind.noun
    return [
        Mistake(node.line_of(each.path.split(".")), f"{whose}: {Problem(each.path, _reworded(each))}")
        for each in problems
    ]


def _reworded(problem: Problem) -> str:
    """The API speaks of JSON."""
    *above, last = problem.path.split(".")
    if last.isdecimal() and len(last) == 3 and above and "not a supported field" in problem.message:
        return "is read as a field of its own; write numbers without commas"
    for words, in_yaml in _IN_YAML.items():
        if problem.message.endswith(words):
            return problem.message.removesuffix(words) + in_yaml
    return problem.message
