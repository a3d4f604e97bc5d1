import gzip
import json

from tests.support.client import event, eventually


def test_only_the_public_routes_answer_without_a_key(api):
    del api.http.headers["Authorization"]
    assert api.get("/health") == {"status": "ok"}
    assert "/v1/events" in api.get("/openapi.json")["paths"]
    assert "API key" in api.get("/v1/aggregators", 401)["message"]
    assert "API key" in api.get("/v1/aggregators", 401, headers={"Authorization": "Bearer wrong"})["message"]


def test_an_unknown_route_is_404(api):
    assert "no such route" in api.get("/v1/nothing", 404)["message"]


def test_bodies_arrive_as_they_were_sent(api):
    headers, text = {"Content-Type": "application/json"}, json.dumps(event("a"))
    api.post("/v1/events", content=b"\xef\xbb\xbf" + text.encode())
    api.post("/v1/events", content=gzip.compress(text.encode()), headers=headers)
    broken = text.encode().replace(b"acme", b"acm\xe9")
    assert "UTF-8" in api.post("/v1/events", content=broken, headers=headers, status=400)["message"]
    assert "4 MiB" in api.post("/v1/events", content=b" " * (4 * 2**20 + 1), status=413)["message"]


def test_a_workspace_over_its_limit_gets_429_until_the_limit_is_raised(target, new_workspace):
    api = new_workspace("--rate-limit", 1, "--burst", 2)
    replies = [api.raw("GET", "/v1/aggregators") for _ in range(12)]
    refused = [reply for reply in replies if reply.status_code == 429]
    assert replies[0].status_code == 200
    assert refused[0].headers["Retry-After"] == "1"
    assert "rate limit" in refused[0].json()["message"]
    for change in (["--rate-limit", 1000], ["--default-limit"]):
        target.run("workspaces", "update", api.workspace, *change)
        eventually(lambda: {api.raw("GET", "/v1/aggregators").status_code for _ in range(12)}, {200})


def test_keys_have_scopes_and_can_be_revoked(target, api):
    options = ["--workspace", api.workspace]
    reading, revoked = (
        target.connect(api.workspace, target.run("keys", "create", *options, *more).stdout.strip())
        for more in (["--scope", "read"], ["--name", "[b]doomed"])
    )
    reading.get("/v1/aggregators")
    reading.post("/v1/events", event("a"), 403)
    (line,) = (
        each for each in target.run("keys", "list", *options).stdout.splitlines() if "[b]doomed" in each
    )
    target.run("keys", "revoke", line.split()[0])
    revoked.get("/v1/aggregators", 401)
