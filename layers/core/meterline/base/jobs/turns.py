"""Sharing a run of the schedule between workspaces. `runner` does that for jobs.

A task is an iterator that does one short step each time it is advanced. The task that has had the least time
goes next, so however much one workspace has to do, another waits for about one step of it.
"""

import heapq
from collections import deque
from collections.abc import Iterable, Iterator

from meterline.base.storage import Store

Task = Iterator[None]


def take_turns(store: Store, tasks: Iterable[Task]) -> None:
    waiting = [(0, number, task) for number, task in enumerate(tasks)]
    while waiting:
        spent, number, task = heapq.heappop(waiting)
        began = store.clock.now()
        if _advance(task):
            heapq.heappush(waiting, (spent + max(store.clock.now() - began, 1), number, task))


def side_by_side(store: Store, tasks: Iterable[Task]) -> Task:
    """Each of its steps is a step of as many of the tasks as the store has threads, in rotation."""
    waiting = deque(tasks)
    while waiting:
        some = [waiting.popleft() for _ in range(min(store.threads, len(waiting)))]
        waiting += [task for task, more in zip(some, store.each(_advance, some), strict=True) if more]
        yield


def _advance(task: Task) -> bool:
    """Returns whether there may be more."""
    return next(task, False) is None
