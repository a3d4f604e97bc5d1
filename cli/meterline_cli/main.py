"""The `meterline` command."""

import io
import sqlite3
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer
from botocore.exceptions import BotoCoreError, ClientError

from meterline import __version__
from meterline.base.errors import ApiError
from meterline.base.storage import FORMAT
from meterline_cli.output import note

COMMANDS = {
    "serve": "serve",
    "import": "import_file",
    **{name: name for name in ("export", "usage", "limits", "audit", "restore", "doctor")},
    **{name: name for name in ("catalog", "statements", "credits", "keys", "workspaces")},
}
"""Each one's module, which has a function of the module's name, or else an `app` of subcommands."""


def _show_version(asked: bool) -> None:
    if asked:
        print(f"meterline {__version__} (storage format {FORMAT})")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def app_with(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(
        help="Exact usage metering and pricing.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for name in names:
        module = import_module(f"meterline_cli.commands.{COMMANDS[name]}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(getattr(module, COMMANDS[name]))
    return app


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Whatever the locale, a pipe gets UTF-8, and a terminal that cannot show a name gets escapes.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    # Loading every command takes twice as long as loading one.
    asked = [name for name in sys.argv[1:2] if name in COMMANDS]
    try:
        app_with(asked or COMMANDS)()
    except (ApiError, BotoCoreError, ClientError, OSError, sqlite3.DatabaseError) as error:
        note(f"meterline: {error}")
        sys.exit(2)
