"""What an administrative command acts on: a local data folder or a deployed stack."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from meterline.base.auth.workspaces import Workspace
from meterline.base.clock import SystemClock
from meterline.base.errors import Invalid, NotFound
from meterline.base.storage import Store
from meterline_cli.deployment import Deployment
from meterline_cli.local.engines import DATABASE, dynamodb_engine, folder_engine
from meterline_cli.output import note

DEFAULT_DATA = Path(".meterline/data")
DEMO_DATA = Path(".meterline/demo")
"""Where `make run` keeps its data."""

Data = Annotated[
    Path | None,
    typer.Option(
        "--data", metavar="DIR", help="The local stack's data folder.", show_default=str(DEFAULT_DATA)
    ),
]
Stack = Annotated[
    str | None, typer.Option("--stack", metavar="NAME", help="A deployed CloudFormation stack.")
]
Endpoint = Annotated[
    str | None,
    typer.Option(
        "--dynamodb-endpoint", metavar="URL", help="Keep the local stack's data in DynamoDB at this URL."
    ),
]


@dataclass(frozen=True)
class Target:
    store: Store
    enrol: Callable[[Workspace], None] = lambda _: None
    """Make a workspace and its rate limit known to the gateway."""
    url: str | None = None
    folder: Path | None = None


def open_target(
    data: Path | None, stack: str | None, endpoint: str | None, *, create: bool = False
) -> Target:
    if sum(given is not None for given in (data, stack, endpoint)) > 1:
        raise Invalid("", "Give only one of --data, --stack and --dynamodb-endpoint")
    if stack is not None:
        deployment = Deployment(stack)
        if create:
            deployment.start_in_latest_format()
        return Target(deployment.store, deployment.enrol, deployment.outputs["Url"])
    if endpoint is not None:
        return Target(dynamodb_engine(endpoint, SystemClock()).store)
    folder = data or DEFAULT_DATA
    if data is None and (DEMO_DATA / DATABASE).exists():
        note(f"This acts on {folder}, but `make run` serves {DEMO_DATA}. For that, add --data {DEMO_DATA}")
    if not (create or (folder / DATABASE).exists()):
        raise NotFound(f"There is no Meterline data in {folder}; pass --data DIR or --stack NAME")
    return Target(folder_engine(folder, SystemClock()).store, folder=folder)
