"""What the commands print: a catalogue as a file, a difference, and what neither covers."""

import shlex
from collections.abc import Iterator, Sequence
from difflib import unified_diff
from itertools import islice

from meterline.base.errors import quoted
from meterline_cli.catalog.entries import Entry
from meterline_cli.catalog.kinds import KINDS
from meterline_cli.catalog.rehearsal import Rehearsed
from meterline_cli.catalog.things import Catalogue, Thing
from meterline_cli.catalog.yaml_writing import entry_lines
from meterline_cli.output import counted, printable

_NAMED = 5


def file_lines(catalogue: Catalogue) -> Iterator[str]:
    """By code, so that the files of two workspaces can be compared."""
    yield "# A Meterline catalogue. Amounts are in the currency's minor unit, such as cents."
    yield from (f"# {printable(each)}" for each in without_code(catalogue))
    for kind in KINDS:
        things = sorted((each for each in catalogue.of(kind) if each.code), key=lambda each: each.name)
        yield ""
        yield f"{kind.section}:" if things else f"{kind.section}: []"
        for thing in things:
            yield from entry_lines(thing.form)


def without_code(catalogue: Catalogue) -> Iterator[str]:
    things = catalogue.things.values()
    uncoded = [each for each in things if not each.code]
    for thing in uncoded:
        called = f" ({quoted(name)})" if (name := thing.shown["name"]) else ""
        yield f"Left out, as it has no code: the {thing.kind.noun} {thing.id}{called}"
        for user in (each for each in things if each.code and thing.name in each.refers_to):
            yield f"  The {user.kind.noun} {user.code} names it by that id, which no other workspace has."
    if uncoded:
        path = f"{uncoded[0].kind.path}/{uncoded[0].id}"
        yield f'To take one in, give it a code and pull again: PUT {path} {{"code": "..."}}'


def difference(rehearsed: Rehearsed) -> Iterator[str]:
    for old, new in rehearsed.changes:
        yield f"{'Change' if old else 'Create'} the {new.kind.noun} {new.code}"
        lines = unified_diff(entry_lines(old.form) if old else [], entry_lines(new.form), lineterm="")
        yield from ("   ..." if each.startswith("@@") else each for each in islice(lines, 3, None))
        yield ""
    for plan in rehearsed.plans_with_new_terms:
        yield f"The plan {plan.name[1]} gets a new version. Its subscribers keep theirs."


def left_alone(catalogue: Catalogue, entries: Sequence[Entry]) -> Iterator[str]:
    listed = {each.name for each in entries}
    for kind in KINDS:
        if others := [each.name[1] for each in catalogue.of(kind) if each.name not in listed]:
            names = ", ".join(others[:_NAMED]) + (", ..." if len(others) > _NAMED else "")
            yield f"Not in the file, and left alone: {counted(len(others), kind.noun)} ({names})"


def how_to_migrate(plan: Thing, version: int, url: str) -> Iterator[str]:
    address = shlex.quote(f"{url.rstrip('/')}{plan.kind.path}/{plan.name[1]}/migrations")
    yield f"The plan {plan.name[1]} is at version {version}. To move its subscribers from their next period:"
    yield f'  curl -X POST {address} -H "Authorization: Bearer $METERLINE_API_KEY"'
