"""A logged error fails a test that did not ask for it."""

import subprocess
import sys

from tests.support.processes import ROOT

CASES = """
import subprocess, sys
import pytest
from meterline.base.telemetry import log_failure, logger
from tests.support.logged_errors import follow

LOG = "from meterline.base.telemetry import log_failure; log_failure('Lost', KeyError())"

def elsewhere(code, folder):
    with open(folder / "log", "w") as log:
        follow(log.name)
        subprocess.run([sys.executable, "-c", code], stdout=log, stderr=log)

@pytest.fixture
def logs_before():
    log_failure("Lost", KeyError())

@pytest.fixture
def logs_after():
    yield
    log_failure("Lost", KeyError())

def test_bad_unasked(): log_failure("Lost", KeyError())
def test_bad_before(logs_before): pass
def test_bad_after(logs_after): pass
def test_bad_other_process(tmp_path): elsewhere(LOG, tmp_path)
def test_bad_traceback(tmp_path): elsewhere("1 / 0", tmp_path)
def test_good_warning(): logger.warning("Slow")

@pytest.mark.logs("Refused")
def test_bad_another_was_asked_for(): log_failure("Lost", KeyError())

@pytest.mark.logs("Lost")
def test_good_asked(tmp_path):
    log_failure("Lost", KeyError())
    elsewhere(LOG, tmp_path)
"""


def test_only_the_errors_that_were_asked_for_pass(tmp_path):
    (cases := tmp_path / "test_cases.py").write_text(CASES)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "-q", "--tb=no", "-rfE", cases]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    failed = [line.split("::")[1] for line in lines if line.startswith(("FAILED", "ERROR"))]
    assert [each.startswith("test_bad") for each in failed] == [True] * CASES.count("def test_bad"), lines
