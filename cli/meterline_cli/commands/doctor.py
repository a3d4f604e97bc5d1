"""`meterline doctor`."""

import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import httpx
import typer

from meterline.base.clock import SECOND
from meterline.base.errors import Invalid
from meterline_cli.deployment import Deployment
from meterline_cli.doctor import Result, Status
from meterline_cli.doctor.run import run
from meterline_cli.output import counted, printable

_TIMEOUT_SECONDS = 35  # past the gateway's own 29


def doctor(
    stack: Annotated[str, typer.Option(metavar="NAME", help="A deployed CloudFormation stack.")],
    url: Annotated[
        str | None,
        typer.Option(
            "--url",
            metavar="URL",
            help="The API's base URL, such as a custom domain.",
            show_default="the stack's Url output",
        ),
    ] = None,
    wait: Annotated[
        int, typer.Option(min=0, max=600, help="Seconds to wait for each step of the round trip.")
    ] = 300,
) -> None:
    """Check a stack after a deploy. Exits with 1 if a check fails."""
    if url is not None:
        _check_url(url)
    deployment = Deployment(stack)
    seen: Counter[Status] = Counter()

    def report(name: str, result: Result) -> None:
        seen[result.status] += 1
        print(printable(f"{result.status:<12} {name}: {result.detail}"), flush=True)
        if result.fix:
            print(printable(f"{'':<12} Fix: {result.fix}"), flush=True)

    base_url = url or deployment.outputs["Url"]
    with _signals_as_interrupts(), httpx.Client(base_url=base_url, timeout=_TIMEOUT_SECONDS) as http:
        run(deployment, http, wait * SECOND, report)
    print(
        f"{seen[Status.PASSED]} passed, {seen[Status.FAILED]} failed,"
        f" {counted(seen[Status.WARNING], 'warning')}, {seen[Status.NOT_CHECKED]} not checked."
    )
    if seen[Status.FAILED]:
        raise typer.Exit(1)


def _check_url(url: str) -> None:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise Invalid("--url", str(error)) from None
    if parsed.scheme not in ("http", "https") or not parsed.host:
        raise Invalid("--url", "must start with http:// or https:// and a host")


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """So that the key is also revoked when a CI job is cancelled or the terminal is closed."""
    ending = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]
    before = {each: signal.signal(each, signal.default_int_handler) for each in ending}
    try:
        yield
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
