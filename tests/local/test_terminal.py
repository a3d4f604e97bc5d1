"""A terminal shows users' text and never obeys it. A pipe or a file gets it exactly."""

import csv
import io
import json
import os
import pty
import re
import shlex
import subprocess
from contextlib import suppress

import pytest

from tests.support.client import event, eventually, tiers
from tests.support.processes import COMMAND, Server, connect, meterline, signed_in

CONTROLS = ["\x1b]0;title", "\x07", "\x9b", "\x7f", "\u202e"]
TEXT = f"[/x]{''.join(CONTROLS)}é:smile:"
TYPED = TEXT.replace("\u202e", "")  # in its own messages, typer escapes only control codes
YEAR = ["--from", "2025-01-01", "--to", "2026-01-01"]


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("data"), "--rate-limit", 0) as server:
        api = server.api
        total = api.aggregator(name=TEXT)
        api.customer(name=TEXT)
        subscription = api.subscribe(api.product(total, tiers((None, 1)), name=TEXT))
        api.send(event("a", v=2, note=TEXT, **{"size[gb]": 5, "[/x]": 6}))
        eventually(lambda: api.total(total), 2)
        api.close(subscription, until="2025-02-01")
        weights = [{"aggregator_id": total, "weight": 1}]
        credits = api.post("/v1/products", {"name": TEXT, "type": "credit", "credit_aggregators": weights})
        api.post("/v1/customers/acme/credits", {"product_id": credits["id"]})
        yield signed_in(server.url, server.key)


def on_terminal(env, *arguments, status=0):
    ours, theirs = pty.openpty()
    settings = {**os.environ, **env, "TERM": "xterm", "COLUMNS": "400", "PYTHONIOENCODING": "utf-8"}
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=theirs, stderr=theirs, env=settings
    ) as run:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while data := os.read(ours, 65536):
                shown += data
    os.close(ours)
    assert run.returncode == status, shown
    assert [each for each in CONTROLS if each in shown.decode()] == []
    return shown.decode()


@pytest.mark.parametrize(
    "command",
    [
        ["export"],
        ["export", "--format", "jsonl", "--output", "/dev/stdout"],
        ["usage", *YEAR, "--by", "note"],
        ["usage", *YEAR, "--format", "csv"],
        ["statements", "export"],
        ["credits", "show", "acme"],
        ["credits", "show", "acme", "--format", "json"],
    ],
    ids=" ".join,
)
def test_stored_text_is_escaped(env, command):
    assert re.search(r"\[/x\]\\(x|u00)1b\]0;title.*é:smile:", on_terminal(env, *command))


def test_json_on_a_terminal_has_the_same_values(env):
    assert json.loads(on_terminal(env, "usage", *YEAR, "--format", "json"))[0]["name"] == TEXT


def test_a_heading_is_text(env):
    shown = on_terminal(env, "usage", *YEAR, "--by", "size[gb],[/x],:smile:")
    assert re.search(r"record\.size\[gb\].*record\.\[/x\].*record\.:smile:", shown)


@pytest.mark.parametrize(
    "command",
    [
        ["usage", TYPED],
        ["usage", f"--{TYPED}"],
        ["usage", "--url", f"http://127.0.0.1/{TEXT}"],
        ["import", TEXT],
    ],
    ids=["argument", "option", "url", "file"],
)
def test_a_mistake_is_echoed_as_text(env, command):
    assert "Traceback" not in on_terminal(env, *command, status=2)


def test_refused_rows_and_their_files_name_are_text(env, tmp_path):
    (file := tmp_path / "rows.csv").write_text(f"timestamp,event_type,customer_id\n{TEXT},call,acme\n")
    (report := tmp_path / "".join(CONTROLS)).symlink_to("/dev/stdout")
    assert ",call,acme" in on_terminal(env, "import", file, "--dry-run", "--refused", report, status=1)


def test_a_pipe_and_a_file_get_the_text_itself(env, tmp_path):
    def first(text):
        return next(csv.DictReader(io.StringIO(text)))

    meterline("export", "--output", tmp_path / "events.csv", env=env)
    assert first((tmp_path / "events.csv").read_text("utf-8-sig"))["record/note"] == TEXT
    assert first(meterline("export", env=env).stdout)["record/note"] == TEXT
    assert first(meterline("usage", *YEAR, "--format", "csv", env=env).stdout)["name"] == TEXT
    assert first(meterline("statements", "export", env=env).stdout)["product_name"] == TEXT


def test_keys_create_says_which_folder_the_demo_is_served_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Server(".meterline/demo") as server:
        said = meterline("keys", "create").stderr
        assert "acts on .meterline/data" in said
        advice = re.search(r"add (--data \S+)", said)[1]
        assert f"meterline keys create {advice}" in server.output
        made = meterline("keys", "create", *shlex.split(advice))
        assert "make run" not in made.stderr
        connect(server.url, made.stdout.strip()).get("/v1/aggregators")
