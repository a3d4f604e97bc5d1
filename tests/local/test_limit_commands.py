"""`meterline limits`, after the first calls of the manual."""

import json
import os
import re
import subprocess
from shutil import which

import pytest

from tests.support.processes import ROOT, Server, meterline, signed_in


def shell_blocks(page):
    return re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.mark.skipif(not which("curl"), reason="The manual's calls need curl")
def test_the_manuals_free_plan_is_shown_with_a_cap(tmp_path):
    helper = next(line for each in shell_blocks("api.md") for line in each.splitlines() if "api()" in line)
    calls, capping = shell_blocks("limits.md")
    with Server(tmp_path) as server:
        env = {"PATH": os.environ["PATH"], **signed_in(server.url, server.key)}
        subprocess.run(["bash", "-e", "-c", f"{helper}\n{calls}"], env=env, check=True, capture_output=True)
        shown = meterline("limits", "piper", env=env).stdout.splitlines()
        assert (shown[1].split()[:5], shown[-1]) == (["calls", "1", "1,000", "999", "block"], "Allowed")

        (subscription,) = server.api.get("/v2/subscriptions")["data"]
        capping = capping.replace("sub_...", subscription["id"])
        subprocess.run(["bash", "-e", "-c", f"{helper}\n{capping}"], env=env, check=True, capture_output=True)
        assert "100.00 USD" in meterline("limits", "piper", env=env).stdout
        assert json.loads(meterline("limits", "piper", "--format", "json", env=env).stdout)["allowed"]
        assert "no customer" in meterline("limits", "nobody", env=env, status=2).stderr
