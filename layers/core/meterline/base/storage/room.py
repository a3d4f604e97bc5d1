"""Keeping the threads of a process within its memory.

Of the tasks that run side by side, only one at a time may outgrow a small share. The others wait where they
reach theirs, until that one has ended. Turns are taken from the outermost task inwards, and a task that has
its turn waits only for tasks of its own, so none can wait for ever.
"""

import threading
import traceback
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

SHARE = 16 * 1024 * 1024
"""In bytes. What a task has let go of still counts, which at worst makes it take its turn early."""


class _Task:
    def __init__(self, parent: "_Task | None", turn: threading.Lock) -> None:
        self._parent, self._turn = parent, turn
        self._asking = threading.Lock()
        self._size, self._has_turn = 0, False

    def grow(self, size: int) -> None:
        if self._parent:
            self._parent.grow(size)
        with self._asking:
            self._size += size
            if self._size > SHARE and not self._has_turn:
                self._has_turn = self._turn.acquire()

    def end(self) -> None:
        if self._has_turn:
            self._turn.release()


_current: ContextVar[_Task | None] = ContextVar("task", default=None)


def make_room(size: int) -> None:
    """Call this before holding about so many more bytes. It may wait for another thread."""
    if task := _current.get():
        task.grow(size)


def sharing_room(work: Callable[[T], R]) -> Callable[[T], R]:
    """The same work, for the threads of one pool."""
    parent, turn = _current.get(), threading.Lock()

    def run(subject: T) -> R:
        _current.set(task := _Task(parent, turn))
        try:
            return work(subject)
        except BaseException as error:
            _let_go(error)
            raise
        finally:
            task.end()

    return run


def _let_go(error: BaseException | None) -> None:
    """The pool keeps an error until the other tasks have ended, and with it all that its frames held."""
    while error:
        traceback.clear_frames(error.__traceback__)
        error = error.__context__
