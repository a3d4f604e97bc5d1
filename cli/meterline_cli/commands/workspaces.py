"""`meterline workspaces`."""

from typing import Annotated

import typer

from meterline.auth import PersonalData, workspaces
from meterline.auth.workspaces import Workspace, burst_for
from meterline.errors import Invalid
from meterline_cli.output import print_table
from meterline_cli.targets import Data, Endpoint, Stack, open_target

app = typer.Typer(help="Create, list and change workspaces.", no_args_is_help=True)

RateLimit = Annotated[
    int | None, typer.Option(min=1, help="Requests a second, in place of the stack's limit.")
]
Burst = Annotated[
    int | None, typer.Option(min=1, help="Requests at once.", show_default="twice the rate limit")
]


Personal = Annotated[PersonalData | None, typer.Option(help="What to do with personal data in records.")]


def _limits(rate_limit: int | None, burst: int | None) -> dict[str, object]:
    if burst and not rate_limit:
        raise Invalid("--burst", "needs --rate-limit")
    return {"rate_limit": rate_limit, "burst": burst_for(rate_limit, burst)} if rate_limit else {}


def _show(shown: list[Workspace]) -> None:
    print_table(
        ["name", "rate limit", "burst", "personal data", "created"],
        (
            [
                each.name,
                each.rate_limit or "default",
                each.burst or "default",
                each.personal_data,
                each.created_at,
            ]
            for each in shown
        ),
    )


@app.command()
def create(
    name: str,
    rate_limit: RateLimit = None,
    burst: Burst = None,
    personal_data: Personal = None,
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """Create a workspace."""
    settings = _limits(rate_limit, burst)
    target = open_target(data, stack, endpoint, create=True)
    workspace = workspaces.create(target.store, name, **settings, personal_data=personal_data or "off")
    target.enrol(workspace)
    _show([workspace])


@app.command("list")
def list_workspaces(data: Data = None, stack: Stack = None, endpoint: Endpoint = None) -> None:
    """List workspaces."""
    _show(workspaces.every(open_target(data, stack, endpoint).store))


@app.command()
def update(
    name: str,
    rate_limit: RateLimit = None,
    burst: Burst = None,
    personal_data: Personal = None,
    default_limit: Annotated[
        bool, typer.Option("--default-limit", help="Go back to the stack's limit.")
    ] = False,
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """Change a workspace's settings. With none given, register it with the gateway again."""
    if default_limit and rate_limit:
        raise Invalid("--default-limit", "cannot be given with --rate-limit")
    settings = dict.fromkeys(["rate_limit", "burst"]) if default_limit else _limits(rate_limit, burst)
    settings |= {"personal_data": personal_data} if personal_data else {}
    target = open_target(data, stack, endpoint)
    workspace = workspaces.update(target.store, name, **settings)
    target.enrol(workspace)
    _show([workspace])
