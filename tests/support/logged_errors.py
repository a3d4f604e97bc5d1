"""The errors that Meterline logs, in this process and in others.

Much of the code logs a failure and goes on, so a fault can leave every reply right and show only here.
"""

import json
import logging
import os
from contextlib import contextmanager
from pathlib import Path

from meterline.base.telemetry import logger

_TRACEBACK = "Traceback (most recent call last)"
_followed = []
"""The logs of other processes, each open at the first line that has not been looked at."""


def errors_in(output):
    """Those in what a process printed. A traceback is an error that nothing caught."""
    lines = output.splitlines()
    return [
        _described(json.loads(line)) if line.startswith("{") else "\n".join(lines[number : number + 60])
        for number, line in enumerate(lines)
        if line.startswith(('{"level":"ERROR"', '{"level":"CRITICAL"', _TRACEBACK))
    ]


def _described(entry):
    return f"{entry['message']}: {entry.get('error')} at {' < '.join(entry.get('at', [])[::-1][:3])}"


def follow(log):
    """From now on, `collecting` also gives the errors that another process writes to this file."""
    _followed.append(Path(log).open("rb"))  # noqa: SIM115 - it may outlast the file's name


def _new_in_followed():
    for log in _followed:
        whole_lines, _, unfinished = log.read().rpartition(b"\n")
        log.seek(-len(unfinished), os.SEEK_CUR)
        yield from errors_in(whole_lines.decode(errors="replace"))


@contextmanager
def collecting():
    """Yields a list of errors as text. This process's come at once, and the others' when the block ends."""
    errors, handler = [], logging.Handler(logging.ERROR)
    handler.emit = lambda record: errors.append(_described({**vars(record), "message": record.getMessage()}))
    logger.addHandler(handler)
    try:
        yield errors
    finally:
        logger.removeHandler(handler)
        errors += _new_in_followed()


def unasked(errors, asked):
    """The distinct errors that hold none of the asked texts."""
    return sorted({each for each in errors if not any(text in each for text in asked)})
