"""`meterline keys`."""

from typing import Annotated

import typer

from meterline.base.auth import Scope, workspaces
from meterline_cli import key_admin, workspace_admin
from meterline_cli.output import note, print_table
from meterline_cli.targets import Data, Endpoint, Stack, open_target

app = typer.Typer(help="Create, list and revoke API keys.", no_args_is_help=True)


@app.command()
def create(
    workspace: Annotated[str, typer.Option(help="The key's workspace.")] = workspace_admin.DEFAULT,
    scope: Annotated[
        list[Scope] | None, typer.Option(help="Repeat for several.", show_default="admin")
    ] = None,
    name: Annotated[str, typer.Option(help="A label for the list of keys.")] = "",
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """Create a key and print it. It cannot be shown again."""
    target = open_target(data, stack, endpoint, create=True)
    store = target.store
    target.enrol(
        workspace_admin.default(store)
        if workspace == workspace_admin.DEFAULT
        else workspaces.get(store, workspace)
    )
    secret = key_admin.new_secret()
    key = key_admin.register(store, workspace, secret, scope or [Scope.ADMIN], name)
    note(f"Created {key.id} in workspace {workspace} ({', '.join(key.scopes)}). It is shown only once.")
    if target.url:
        note(f"The API is at {target.url}")
    if target.folder:
        note(f"It opens the local stack that serves {target.folder}")
    print(secret)


@app.command("list")
def list_keys(
    workspace: Annotated[str | None, typer.Option(help="Only this workspace's keys.")] = None,
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """List keys, without their secrets."""
    print_table(
        ["id", "workspace", "name", "scopes", "created", "revoked"],
        (
            [key.id, key.workspace, key.name, ",".join(key.scopes), key.created_at, key.revoked_at]
            for key in key_admin.every(open_target(data, stack, endpoint).store)
            if workspace in (None, key.workspace)
        ),
    )


@app.command()
def revoke(
    key_id: Annotated[str, typer.Argument(metavar="ID", help="The id that `keys list` shows.")],
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """Revoke a key. A deployed gateway may accept it for up to a minute more."""
    print(f"Revoked {key_admin.revoke(open_target(data, stack, endpoint).store, key_id).id}")
