"""Real input, through the command, counted by four rollups at once."""

from meterline_cli.local.gateway import HttpRequest
from tests.race import checks
from tests.support.loopback import Loopback, QuietHandler
from tests.support.processes import meterline, signed_in
from tests.support.public_data import path_of

TOTALS = {"code": [8819, 18_059_974, 245_896], "conv": [19_366, 22_361_870, 4_088_665]}


def gateway(cluster):
    class Handler(QuietHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {name.lower(): value for name, value in self.headers.items()}
            reply = cluster.answer_once(HttpRequest(self.command, self.path, headers, body))
            self.send_response(reply.status)
            for name, value in {**reply.headers, "Content-Length": len(reply.body)}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.body)

        do_GET = do_POST

    return Loopback(Handler)


def test_the_azure_traces_add_up(cluster):
    files = {name: path_of(f"AzureLLMInferenceTrace_{name}.csv") for name in TOTALS}
    api = cluster.api
    calls, context = api.aggregator("count"), api.aggregator(property="ContextTokens")
    aggregators = [calls, context, api.aggregator(property="GeneratedTokens")]
    largest = api.aggregator("max", property="ContextTokens")
    distinct = api.aggregator("unique_count", property="ContextTokens")
    blocks = api.aggregator(property=None, expression="ceil((ContextTokens + 3 * GeneratedTokens) / 1000)")

    with gateway(cluster) as server:
        for name, path in files.items():
            flags = ["--event-type", "call", "--customer", name, "--timestamp-column", "TIMESTAMP"]
            meterline("import", path, *flags, env=signed_in(f"http://127.0.0.1:{server.port}", cluster.key))
    cluster.drain()

    assert {name: [api.total(each, name) for each in aggregators] for name in TOTALS} == TOTALS
    assert [api.total(each, "code") for each in (largest, distinct, blocks)] == [7437, 3552, 23_635]
    hours = [{"start_date": f"2023-11-16T{n}:00Z", "end_date": f"2023-11-16T{n + 1}:00Z"} for n in (18, 19)]
    assert [api.total(calls, "code", **each) for each in hours] == [7717, 1102]
    assert [each.delivered > 5000 for each in cluster.shards["rollup"]] == [True] * 4
    checks.nothing_went_wrong(cluster)
