"""The `meterline` command."""

import sqlite3
import sys

import typer
from botocore.exceptions import BotoCoreError, ClientError

from meterline.errors import ApiError
from meterline_cli.commands import audit, keys, restore, serve, workspaces
from meterline_cli.output import note, printable

app = typer.Typer(
    help="Exact usage metering and pricing.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(serve.serve)
app.command()(audit.audit)
app.command()(restore.restore)
app.add_typer(keys.app, name="keys")
app.add_typer(workspaces.app, name="workspaces")


def main() -> None:
    try:
        app()
    except (ApiError, BotoCoreError, ClientError, OSError, sqlite3.DatabaseError) as error:
        note(f"meterline: {printable(error)}")
        sys.exit(2)
