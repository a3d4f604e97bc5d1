"""`meterline workspaces`."""

import re
from typing import Annotated

import typer

from meterline.base.auth import DEFAULT_MAX_PROPERTIES, HIGHEST_MAX_PROPERTIES, PersonalData, workspaces
from meterline.base.auth.workspaces import Workspace
from meterline.base.clock import DAY, HOUR, MINUTE, SECOND
from meterline.base.errors import Invalid
from meterline_cli import workspace_admin
from meterline_cli.output import print_table
from meterline_cli.targets import Data, Endpoint, Stack, open_target
from meterline_cli.workspace_admin import burst_for

app = typer.Typer(help="Create, list and change workspaces.", no_args_is_help=True)

RateLimit = Annotated[
    int | None, typer.Option(min=1, help="Requests a second, in place of the stack's limit.")
]
Burst = Annotated[
    int | None, typer.Option(min=1, help="Requests at once.", show_default="twice the rate limit")
]


Personal = Annotated[PersonalData | None, typer.Option(help="What to do with personal data in records.")]
CloseAfter = Annotated[
    str | None,
    typer.Option(metavar="DELAY", help="When an ended period is closed: such as 12h, 30m or 2d, or off."),
]
MaxProperties = Annotated[
    int | None,
    typer.Option(
        min=DEFAULT_MAX_PROPERTIES,
        max=HIGHEST_MAX_PROPERTIES,
        help="Properties in a record, counting its id.",
    ),
]

_UNITS = {"d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}


def _closing(delay: str | None) -> dict[str, object]:
    if delay is None:
        return {}
    if delay == "off":
        return {"close_after": None}
    found = re.fullmatch(r"([0-9]{1,9})([dhms])", "0s" if delay == "0" else delay)
    if not found or int(found[1]) * _UNITS[found[2]] > 90 * DAY:
        raise Invalid("--close-after", "must be a delay of up to 90 days, such as 12h, 30m or 2d; or off")
    return {"close_after": int(found[1]) * _UNITS[found[2]]}


def _delay(duration: int | None) -> str:
    if duration is None:
        return "off"
    return next(f"{duration // _UNITS[unit]}{unit}" for unit in "hms" if duration % _UNITS[unit] == 0)


def _limits(rate_limit: int | None, burst: int | None) -> dict[str, object]:
    if burst and not rate_limit:
        raise Invalid("--burst", "needs --rate-limit")
    return {"rate_limit": rate_limit, "burst": burst_for(rate_limit, burst)} if rate_limit else {}


def _show(shown: list[Workspace]) -> None:
    print_table(
        ["name", "rate limit", "burst", "personal data", "close after", "max properties", "created"],
        (
            [
                each.name,
                each.rate_limit or "default",
                each.burst or "default",
                each.personal_data,
                _delay(each.close_after),
                each.max_properties,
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
    close_after: CloseAfter = None,
    max_properties: MaxProperties = None,
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """Create a workspace."""
    settings = _limits(rate_limit, burst) | _closing(close_after)
    settings |= {"max_properties": max_properties} if max_properties else {}
    target = open_target(data, stack, endpoint, create=True)
    workspace = workspace_admin.create(target.store, name, **settings, personal_data=personal_data or "off")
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
    close_after: CloseAfter = None,
    max_properties: MaxProperties = None,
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
    settings |= _closing(close_after)
    settings |= {"max_properties": max_properties} if max_properties else {}
    target = open_target(data, stack, endpoint)
    workspace = workspace_admin.update(target.store, name, **settings)
    target.enrol(workspace)
    _show([workspace])
