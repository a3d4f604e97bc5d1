"""`meterline restore`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Annotated

import typer

from meterline.base.auth import workspaces
from meterline.base.errors import Conflict
from meterline.base.storage import ABSENT, ConditionFailed, Item, Key, Put, Store, Table, partition
from meterline.base.storage.dynamodb import DynamoStore
from meterline.metering.rollup.repairs import break_seal
from meterline_cli.deployment import Deployment
from meterline_cli.output import printable, progress_bar
from meterline_cli.requeue import requeue_pending

_BEGUN = Key(Table.CONTROL, partition("restore"), "begun")


def restore(
    stack: Annotated[str, typer.Option(metavar="NAME", help="A newly deployed, empty stack.")],
    events_table: Annotated[str, typer.Option(metavar="TABLE", help="A restored or retained Events table.")],
    control_table: Annotated[str, typer.Option(metavar="TABLE", help="The Control table that goes with it.")],
) -> None:
    """Fill a new stack from the tables of an old one. Safe to run again if it is interrupted."""
    deployment = Deployment(stack)
    store = deployment.store
    source = DynamoStore(
        store.client, {Table.EVENTS: events_table, Table.CONTROL: control_table}, store.clock
    )
    with progress_bar() as bar:
        task = bar.add_task("Copying", total=sum(map(source.estimate, source.tables)) or None)
        _begin(store, f"{events_table} {control_table}")
        deployment.start_in_latest_format()
        _copy(source, store, lambda items: bar.advance(task, items))
    # The old stack's queue is not restored, and without it nothing would look at these again.
    requeue_pending(store)
    for workspace in workspaces.every(store):
        deployment.enrol(workspace)
    print(
        printable(f"Restored. Usage is being rebuilt; `meterline audit --stack {stack}` passes once it is.")
    )


def _begin(target: Store, origin: str) -> None:
    if (target.get(_BEGUN) or {}).get("origin") != origin:
        if any(target.scan(table, 1).items for table in Table):
            raise Conflict("The stack holds data already; restore into a newly deployed one")
        target.write(Put(_BEGUN, {"origin": origin}))
    break_seal(target)


def _copy(source: Store, target: Store, progress: Callable[[int], None]) -> None:
    def put(table: Table, item: Item) -> None:
        if table is Table.EVENTS:
            item = {**item, "restored": item["revision"]}
        with suppress(ConditionFailed):
            target.write(Put(Key(table, item["pk"], item["sk"]), item, ABSENT))

    # Control first, so that the rollup knows the meters when the events arrive.
    for table in (Table.CONTROL, Table.EVENTS):
        for page in source.pages(table):
            target.each(partial(put, table), page)
            progress(len(page))
