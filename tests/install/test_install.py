"""Installed away from the checkout, the command still finds its template and its handlers."""

import subprocess
import sys

import pytest

from tests.support.client import event, eventually
from tests.support.processes import ROOT, Server


def wheel(folder):
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    return next(folder.glob("*.whl"))


def git_url(_):
    if not (ROOT / ".git").exists():
        pytest.skip("this copy is not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_an_installed_meterline_ingests_and_reports(tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", source(tmp_path)], check=True)
    with Server(tmp_path / "data", command=[tmp_path / "venv/bin/meterline"], cwd=tmp_path) as server:
        total = server.api.aggregator()
        server.api.send(event("a", v=2))
        eventually(lambda: server.api.total(total), 2)
        assert server.api.get("/openapi.json")["info"]["title"] == "Meterline"
        assert server.api.raw("GET", "/console/main.js").status_code == 200
