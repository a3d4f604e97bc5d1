"""`meterline audit`."""

from collections import Counter
from typing import Annotated

import typer

from meterline.audit import Audit, Finding
from meterline.audit.run import run
from meterline.base.clock import SECOND
from meterline.base.storage import Table
from meterline_cli.output import counted, printable, progress_bar
from meterline_cli.requeue import requeue_overdue
from meterline_cli.targets import Data, Endpoint, Stack, open_target

_LISTED = 50


def audit(
    repair: Annotated[bool, typer.Option("--repair", help="Mend what differs.")] = False,
    settle: Annotated[int, typer.Option(min=0, help="Seconds that a new event may take to be counted.")] = 15,
    data: Data = None,
    stack: Stack = None,
    endpoint: Endpoint = None,
) -> None:
    """Recompute usage from the stored events. Exits with 1 if a difference remains."""
    store = open_target(data, stack, endpoint).store
    findings: Counter[bool] = Counter()
    checked: Counter[Table] = Counter()

    def report(finding: Finding) -> None:
        findings[finding.mended] += 1
        if findings.total() <= _LISTED:
            series = finding.series
            where = f"{series.workspace} / {series.event_type} / {series.customer}: " if series else ""
            print(printable(f"{where}{finding.what}{' (mended)' if finding.mended else ''}"))

    with progress_bar() as bar:
        tasks = {
            table: bar.add_task(f"Checking {table}", total=store.estimate(table) or None)
            for table in (Table.USAGE, Table.EVENTS)
        }

        def progress(table: Table, items: int) -> None:
            checked[table] += items
            bar.advance(tasks[table], items)

        run(Audit(store, repair, settle * SECOND, report), progress)
    events = counted(checked[Table.EVENTS], "event")
    if findings.total() > _LISTED:
        print(f"... and {findings.total() - _LISTED} more")
    print(f"Checked {events}: {counted(findings.total(), 'difference')}, {findings[True]:,} mended.")
    if repair and (overdue := requeue_overdue(store)):
        print(f"Overdue webhook deliveries queued again: {overdue:,}.")
    if findings[False]:
        if not repair:
            print("Run it again with --repair to mend them.")
        raise typer.Exit(1)
