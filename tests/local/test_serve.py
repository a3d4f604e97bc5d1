import re
import subprocess
import threading
from itertools import count

import httpx
import pytest
from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server

from tests.support.client import EVER, event, eventually
from tests.support.processes import Server, connect, meterline, signed_in


def test_after_kill_9_every_acknowledged_event_is_counted_once(tmp_path):
    acknowledged, unsure, numbers = [], [], count()

    def send_until_it_dies(api, size):
        while True:
            batch = [next(numbers) for _ in range(size)]
            events = [event(n, 1735689600000 + n * 700, f"c{n % 3}", v=n) for n in batch]
            try:
                api.batch(events) if size > 1 else api.send(*events)
            except httpx.TransportError:
                unsure.extend(batch)
                return
            acknowledged.extend(batch)

    for life in range(1, 4):
        with Server(tmp_path, "--rate-limit", 0) as server:
            if life == 1:
                total = server.api.aggregator()
            senders = [
                threading.Thread(target=send_until_it_dies, args=(server.api, size)) for size in (1, 150, 300)
            ]
            for sender in senders:
                sender.start()
            eventually(lambda: len(acknowledged) > 1500 * life, True)  # noqa: B023 - called at once
        for sender in senders:
            sender.join()

    with Server(tmp_path, "--rate-limit", 0) as server:
        api = server.api
        stored = acknowledged + [
            n for n in unsure if api.get("/v1/events", event_type="call", record_id__in=n)["data"]
        ]
        eventually(lambda: api.across(total, "timeseries")["total"], sum(stored))
        assert sum(api.usage(total, f"c{n}")["count"] for n in range(3)) == len(stored)


def test_the_first_start_prints_a_key_and_later_ones_do_not(tmp_path):
    with Server(tmp_path, key=None) as server:
        key = re.search(r"API key: (\S+)", server.output)[1]
    with Server(tmp_path, key=None) as server:
        assert "API key:" not in server.output
        connect(server.url, key).get("/v1/aggregators")


def test_the_demo_loads_once_and_its_curl_lines_work(tmp_path):
    with Server(tmp_path, "--demo") as server:
        first = server.api.get("/v1/customers/acme/usage", **EVER)
        assert [each["name"] for each in first if each["total"]] == [
            "API calls",
            "Tokens",
            "Seats",
            "Active users",
            "Token blocks",
        ]
        statements = server.api.get("/v1/statements")["data"]
        assert len(statements) >= 6
        assert [each["quantity"] for statement in statements for each in statement["adjustments"]] == [1]
    with Server(tmp_path, "--demo") as server:
        assert server.api.get("/v1/customers/acme/usage", **EVER) == first
        assert "generated" in server.output
        lines = [line for line in server.output.splitlines() if line.startswith("  curl")]
        replies = [subprocess.check_output(f"{line} -sS --fail", shell=True, text=True) for line in lines]
        assert "created" in replies[0]
        assert "Tokens" in replies[1]
        assert "Large model" in replies[2]
        assert '"model":"large"' in replies[3]
        assert "current_balance" in replies[4]


def test_the_demos_catalogue_is_carried_to_another_server(tmp_path):
    file = tmp_path / "prices.yaml"
    with Server(tmp_path / "demo", "--demo") as demo:
        pulled = meterline("catalog", "pull", env=signed_in(demo.url, demo.key)).stdout
    file.write_text(pulled)
    with Server(tmp_path / "other") as other:
        env = signed_in(other.url, other.key)
        assert "Create the plan demo-team" in meterline("catalog", "diff", file, env=env, status=1).stdout
        assert meterline("catalog", "apply", file, env=env).stdout.endswith("Created 10 and changed 0.\n")
        assert meterline("catalog", "pull", env=env).stdout == pulled


def test_it_runs_on_dynamodb_at_an_endpoint(tmp_path, moto_endpoint):
    with Server(tmp_path, "--dynamodb-endpoint", moto_endpoint) as server:
        server.api.send(event("a", v=2))
        total = server.api.aggregator()
        eventually(lambda: server.api.total(total), 2)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def moto_endpoint():
    """One request at a time, as moto is not thread-safe."""
    server = make_server("127.0.0.1", 0, DomainDispatcherApplication(create_backend_app), threaded=False)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.port}"
    server.shutdown()


def test_mistakes_on_the_command_line_are_named(tmp_path):
    assert "no Meterline data" in meterline("keys", "list", "--data", tmp_path, status=2).stderr
    assert (
        "no workspace" in meterline("keys", "create", "--workspace", "x", "--data", tmp_path, status=2).stderr
    )
    assert "letters" in meterline("workspaces", "create", "a b", "--data", tmp_path, status=2).stderr
    with Server(tmp_path) as server:
        port = server.url.rpartition(":")[2]
        assert "--port" in meterline("serve", "--data", tmp_path, "--port", port, status=2).stderr


def test_the_command_tells_its_version_and_storage_format():
    assert re.fullmatch(r"meterline \d+\.\d+\.\d+ \(storage format \d+\)\n", meterline("--version").stdout)
