"""`meterline catalog`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from meterline.base.errors import ApiError
from meterline_cli.catalog import entries, wording
from meterline_cli.catalog.mistakes import Mistake, Mistaken
from meterline_cli.catalog.rehearsal import Rehearsed, rehearse
from meterline_cli.catalog.things import Catalogue
from meterline_cli.output import counted, data_output, note
from meterline_cli.remote import DEFAULT_URL, Failed, Remote, Url

app = typer.Typer(help="Keep aggregators, products and plans in one YAML file.", no_args_is_help=True)

File = Annotated[Path, typer.Argument(metavar="FILE", help="A catalogue file, such as `pull` writes.")]

_MAX_MISTAKES = 50


@app.command()
def pull(url: Url = DEFAULT_URL) -> None:
    """Write everything that has a code to standard output."""
    catalogue = Catalogue.read(Remote(url))
    _print(wording.file_lines(catalogue))
    for line in wording.without_code(catalogue):
        note(line)


@app.command()
def diff(file: File, url: Url = DEFAULT_URL) -> None:
    """Show what `apply` would change. Exits with 1 if there is anything, and 2 for a mistake."""
    if _compared(file, Remote(url)).steps:
        raise typer.Exit(1)


@app.command()
def apply(file: File, url: Url = DEFAULT_URL) -> None:
    """Create and change what the file lists. It deletes nothing, and moves no subscriber."""
    remote = Remote(url)
    rehearsed = _compared(file, remote)
    for done, step in enumerate(rehearsed.steps):
        try:
            step.take(remote)
        except Failed as error:
            if error.status in (400, 409):
                _name(file, step.entry.mistakes(step.problems(error)))
            else:
                note(str(error))
            progress = f"Stopped after {done} of {counted(len(rehearsed.steps), 'request')}"
            raise ApiError(f"{progress}. Mend that, and apply the file again to finish.") from None
    if changes := rehearsed.changes:
        created = sum(old is None for old, _ in changes)
        _print([f"Created {created} and changed {len(changes) - created}."])
    for plan in rehearsed.plans_with_new_terms:
        _print(wording.how_to_migrate(plan, remote.get(f"{plan.kind.path}/{plan.id}")["version"], url))


def _compared(file: Path, remote: Remote) -> Rehearsed:
    try:
        listed = entries.read(file)
        rehearsed = rehearse(remote, listed)
    except Mistaken as error:
        _name(file, error.mistakes[:_MAX_MISTAKES])
        raise ApiError(f"{counted(len(error.mistakes), 'mistake')} in {file}. Nothing was changed.") from None
    for line in wording.left_alone(rehearsed.before, listed):
        note(line)
    _print(wording.difference(rehearsed) if rehearsed.steps else ["The workspace is as the file says."])
    return rehearsed


def _name(file: Path, mistakes: Iterable[Mistake]) -> None:
    for each in mistakes:
        note(f"{file}:{each.line}: {each.message}")


def _print(lines: Iterable[str]) -> None:
    with data_output() as output:
        for line in lines:
            output.write(line + "\n")
