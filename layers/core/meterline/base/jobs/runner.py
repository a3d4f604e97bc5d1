"""Giving shifts to the jobs that a batch of the stream wakes, fairly between workspaces.

Once a workspace has had a shift's time in a batch, its other jobs go to the back of the stream. The next
time, those that were passed over most often come first, so a long job starves none of its neighbours.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from meterline.base.jobs import SHIFT, Jobs
from meterline.base.storage import Store, Stored
from meterline.base.storage.streams import Record, name_of, work_through

Shift = Callable[[Store, Stored[Any]], None]


def run_jobs(
    store: Store, records: Sequence[Record], kinds: Iterable[tuple[Jobs[Any], Shift]]
) -> dict[str, Any]:
    by_partition = {jobs.partition: (jobs, shift) for jobs, shift in kinds}
    spent = Counter[str]()

    def give_turn(record: Record) -> None:
        jobs, shift = by_partition[record["dynamodb"]["Keys"]["pk"]["S"]]
        if not (stored := jobs.find(store, name_of(record))):
            return
        workspace, began = jobs.workspace_of(stored.value), store.clock.now()
        if spent[workspace] >= SHIFT:
            times = _passed_over(record) + 1
            jobs.change(
                store, name_of(record), lambda now: [jobs.queueing(now.value, now, passed_over=times)]
            )
            return
        try:
            shift(store, stored)
        finally:
            spent[workspace] += store.clock.now() - began

    return work_through(records, give_turn, urgency=_passed_over)


def _passed_over(record: Record) -> int:
    return int(record["dynamodb"].get("NewImage", {}).get("passed_over", {"N": 0})["N"])
