"""A copy of an earlier commit, to run beside today's code."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

FIRST, SECOND = "8d05d8c", "3b63f92"
"""The released commits, of storage formats 1 and 2."""
ROOT = Path(__file__).parents[2]


@contextmanager
def checked_out(commit=FIRST):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)


def environment_of(checkout):
    """In which a script sees that copy's modules and no others of the project."""
    path = os.pathsep.join(str(checkout / each) for each in (".", "layers/core", "cli"))
    return {**os.environ, "PYTHONPATH": path}
