"""Checks the stream, closes what is due, and looks at expired credits and deletions. A schedule wakes it."""

from typing import Any

from aws_lambda_powertools.utilities.typing import LambdaContext

from meterline.audit.stalls import check_stalls
from meterline.catalog.turns import take_turns
from meterline.credits import schedule as credits_schedule
from meterline.deletions import wakeups
from meterline.rollup import upgrade
from meterline.rollup.watch import check_stream
from meterline.runtime import runtime_of
from meterline.statements import schedule


def handler(event: dict[str, Any], context: LambdaContext) -> None:
    runtime = runtime_of(context)
    store = runtime.store
    upgrade.note_deployed(store)
    may_close = check_stream(store, runtime.deployed)
    if runtime.deployed:  # only there can a trigger stop on its own
        check_stalls(store)
    wakeups.wake_all(store)
    balances = credits_schedule.tasks(store)
    if may_close:
        schedule.run(store, beside=balances)
    else:
        take_turns(store, balances)
