"""Running code in an interpreter that sees only a built function, its layer and the standard library."""

import json
import subprocess

from tests.support.emulator import DUMMY, PYTHON313

_PREAMBLE = """
import sys, types
sys.path[:0] = sys.argv[1:]
context = types.SimpleNamespace(get_remaining_time_in_millis=lambda: 28_000)
"""


def run_isolated(built, function, code, variables, stdin=""):
    """Returns the JSON on the last line that the code prints."""
    command = [
        PYTHON313,
        "-I",
        "-S",
        "-B",
        "-c",
        _PREAMBLE + code,
        built / function,
        built / "CoreLayer/python",
    ]
    done = subprocess.run(command, env={**DUMMY, **variables}, input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])
