"""Have a released commit write its fixture: `python -m tests.compatibility.record 8d05d8c format_1`.

The scripts run on a copy of that commit, so they see its modules and not today's.
"""

import subprocess
import sys
from pathlib import Path

from tests.support.releases import checked_out, environment_of

HERE = Path(__file__).parent


def record(commit, folder):
    with checked_out(commit) as checkout:
        # A release's interface is recorded beside one of its fixtures.
        interface = [HERE / "interface.py"] if folder.name.startswith("format_") else []
        for script in (*interface, folder / "make.py"):
            subprocess.run([sys.executable, script, folder], env=environment_of(checkout), check=True)


if __name__ == "__main__":
    record(sys.argv[1], HERE / sys.argv[2])
