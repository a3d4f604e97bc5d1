import os
import platform
import sys

from benchmarks import (
    billing,
    capacity,
    cost,
    credits,
    importing,
    isolation,
    last_release,
    limits,
    listing,
    measures,
    migrations,
    released,
    scale,
    seats,
    speed,
)
from tests.support.emulator import DUMMY

GROUPS = {
    "speed": speed.run,
    "cost": cost.run,
    "released": released.run,
    "last-release": last_release.run,
    "listing": listing.run,
    "capacity": capacity.run,
    "scale": scale.run,
    "import": importing.run,
    "billing": billing.run,
    "migrations": migrations.run,
    "measures": measures.run,
    "credits": credits.run,
    "limits": limits.run,
    "seats": seats.run,
    "isolation": isolation.run,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - GROUPS.keys():
        sys.exit(f"There is no group {', '.join(unknown)}; choose from {', '.join(GROUPS)}")
    os.environ.update(DUMMY)
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}")
    print("| Measure | Result | Target | From |\n|---|---|---|---|")
    for name in names or GROUPS:
        for figure in GROUPS[name]():
            print(figure, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
