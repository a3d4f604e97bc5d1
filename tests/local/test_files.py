"""`meterline import`, `export` and `usage`, against a running stack."""

import csv
import io
import json
import secrets
from decimal import Decimal

import httpx
import pytest

from meterline.base.auth import Scope
from meterline.base.clock import SystemClock
from meterline_cli import key_admin, workspace_admin
from meterline_cli.local.engines import folder_engine
from tests.support.client import event, eventually, where
from tests.support.processes import Server, connect, meterline, signed_in
from tests.support.proxy import Proxy
from tests.support.public_data import path_of

HEADER = "timestamp,event_type,customer_id,record/id,record/v\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("data"), "--rate-limit", 0) as running:
        yield running


@pytest.fixture
def workspace(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def create(**settings):
        store, name, key = (
            folder_engine(server.data, SystemClock()).store,
            secrets.token_hex(4),
            key_admin.new_secret(),
        )
        key_admin.register(store, workspace_admin.create(store, name, **settings).name, key, [Scope.ADMIN])
        ingest_key = key_admin.new_secret()
        key_admin.register(store, name, ingest_key, [Scope.INGEST])
        store.close()
        api = connect(server.url, key)
        api.key = key
        api.run = lambda *arguments, **options: meterline(
            *arguments, env=signed_in(server.url, key), **options
        )
        api.run_with_ingest_key = lambda *arguments, **options: meterline(
            *arguments, env=signed_in(server.url, ingest_key), **options
        )
        return api

    return create


@pytest.fixture
def api(workspace):
    return workspace()


def total(api, aggregator):
    return api.across(aggregator, "timeseries")["total"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("code", [8819, 18_059_974, 245_896, 7437]), ("conv", [19_366, 22_361_870, 4_088_665])],
)
@pytest.mark.soak
def test_an_azure_trace_imports_with_flags_alone_and_again_without_change(api, name, expected):
    path = path_of(f"AzureLLMInferenceTrace_{name}.csv")
    measures = [
        ("count", None),
        ("sum", "ContextTokens"),
        ("sum", "GeneratedTokens"),
        ("max", "ContextTokens"),
    ]
    aggregators = [
        api.aggregator(operation, property=property) for operation, property in measures[: len(expected)]
    ]
    for _ in range(2):
        done = api.run("import", path, "--event-type", "call", "--customer", "azure")
        assert "Ids are made" in done.stderr
        assert done.stdout == f"{expected[0]:,} events imported. 0 rows refused.\n"
    api.send(event("last", "1999-01-01"))
    eventually(lambda: api.total(aggregators[0], start_date="1999-01-01"), 1)
    eventually(lambda: [total(api, each) for each in aggregators], expected)


def test_the_focus_sample_imports_to_the_last_digit(api):
    sums = [
        api.aggregator(property=name, allow_negative_values=True)
        for name in ("BilledCost", "ConsumedQuantity")
    ]
    command = ["import", path_of("focus_sample.csv"), "--event-type", "call"]
    command += ["--customer-column", "SubAccountId", "--timestamp-column", "ChargePeriodStart"]
    assert "--columns" in api.run(*command, status=2).stderr
    api.run(*command, "--columns", "BilledCost,ConsumedQuantity")
    eventually(
        lambda: [total(api, each) for each in sums],
        [Decimal("20.52022672899"), Decimal("13438.712904456820057")],
    )
    assert api.across(sums[0], "group-by-customer")["meta"]["total"] == 73


def test_an_aws_cost_report_imports_to_the_last_digit_under_its_two_id_columns(api):
    cost = api.aggregator(property="lineItem/UnblendedCost")
    command = ["import", path_of("aws_cur_sample.csv"), "--event-type", "call", "--customer", "acme"]
    command += ["--timestamp-column", "lineItem/UsageStartDate", "--columns", "lineItem/UnblendedCost"]
    assert "--id-column A,B" in api.run(*command, "--id-column", "identity/LineItemId", "--dry-run").stderr
    for _ in range(2):
        assert api.run(*command, "--id-column", "identity/LineItemId,identity/TimeInterval").stderr == ""
    eventually(lambda: total(api, cost), Decimal("1.6823086974"))


def test_refused_rows_go_to_a_file_and_the_rest_go_in(workspace, tmp_path):
    api = workspace(personal_data="reject")
    count, rows = (
        api.aggregator("count"),
        ["2025-01-01,call,acme,a,1", "=cmd(),call,acme,b,1", "", "2099-01-01,call,acme,c,1"],
    )
    (tmp_path / "in.csv").write_text(HEADER + "\n".join([*rows, "2025-01-01,call,acme,d,jo@example.com"]))
    assert "2 events valid; nothing was sent" in meterline("import", "in.csv", "--dry-run", status=1).stdout
    assert api.get("/v1/events", event_type="call", record_id__in="a")["data"] == []
    assert api.run("import", "in.csv", status=1).stdout == "1 event imported. 3 rows refused.\n"
    with (tmp_path / "in.csv.refused.csv").open(encoding="utf-8-sig") as file:
        refused = list(csv.DictReader(file))
    assert [(each["line"], each["cause"].partition(":")[0]) for each in refused] == [
        ("3", "timestamp"),
        ("5", "timestamp"),
        ("6", "record.v"),
    ]
    assert refused[0]["row"].startswith("'=")
    eventually(lambda: total(api, count), 1)
    (tmp_path / "in.csv").write_text(HEADER + "2025-01-01,call,acme,d,jo@example.com")
    assert "line 2: record.v" in api.run("import", "in.csv", status=1).stderr


def test_batches_fit_the_body_limit_and_wait_out_429_and_503(server, api, tmp_path):
    count, sizes = api.aggregator("count"), []
    (tmp_path / "in.csv").write_text(
        HEADER + "".join(f"2025-01-01,call,acme,{n},{'é' * 10_000}\n" for n in range(300))
    )

    def refuse_twice(method, body):
        if method == "POST":
            sizes.append(len(body))
            if len(sizes) <= 2:
                return httpx.Response(
                    [429, 503][len(sizes) - 1], headers={"Retry-After": "1"}, json={"message": "Wait"}
                )
        return None

    with Proxy(server.url, intercept=refuse_twice) as proxy:
        meterline("import", "in.csv", env=signed_in(proxy.url, api.key))
    assert len(sizes) == 4
    assert 4 * 2**20 - 30_000 < sizes[0] <= 4 * 2**20
    eventually(lambda: total(api, count), 300)


def test_an_import_waits_while_usage_is_over_a_minute_behind(server, api, tmp_path):
    count, lags, methods = api.aggregator("count"), [0, 61, 60], []
    (tmp_path / "in.csv").write_text(HEADER + "".join(f"2025-01-01,call,acme,{n},1\n" for n in range(5001)))

    def answer(method, path):
        if method == "POST" or path == "/v1/status":
            methods.append(method)
        return httpx.Response(200, json={"rollup_lag_seconds": lags.pop(0)}) if path == "/v1/status" else None

    with Proxy(server.url, by_path=answer) as proxy:
        assert "61 seconds behind" in meterline("import", "in.csv", env=signed_in(proxy.url, api.key)).stderr
    assert methods == ["GET", "POST", "GET", "GET", "POST"]
    eventually(lambda: total(api, count), 5001)


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_an_export_comes_back_as_it_was(workspace, tmp_path, name):
    awkward = [
        "=1+1",
        "-5",
        "007",
        "1,234",
        " x ",
        "NULL",
        "",
        "true",
        "'=x",
        "a\r\nb",
        'q"q',
        "é😀",
        "1.2E+11",
    ]
    values = [*awkward, True, -3, Decimal("1.234"), Decimal("1e-40"), ["eu", 1, None]]
    events = [event(f"v{n}", "2025-01-01T00:00:00.000001Z", v=value) for n, value in enumerate(values)]
    events += [event(text, customer=text, event_type="=x", **{text: 1}) for text in awkward if text]
    events += [event(f"k{n}", **{f"key{n % 30}": n}) for n in range(120)]
    source, copy = workspace(), workspace()
    filtered = [
        api.aggregator(where=where("v", "notIn", ["007", "true"]), allow_negative_values=True)
        for api in (source, copy)
    ]

    def lines(api):
        return api.run("export", "--format", "jsonl").stdout.splitlines()

    source.batch(events)
    eventually(lambda: len(lines(source)), len(events))
    source.run("export", "--output", name)
    copy.run("import", name)
    eventually(lambda: lines(copy), lines(source))
    assert total(copy, filtered[1]) == total(source, filtered[0]) != 0
    if name == "out.csv":
        with (tmp_path / name).open(encoding="utf-8-sig", newline="") as file:
            assert {cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=+-@"))} == {
                "-3"
            }


def test_usage_as_a_table_csv_or_json(api):
    tokens = api.aggregator(name="Tokens", unit_name="tokens")
    api.send(
        event("a", customer="=evil\x1b[2J", v=Decimal("12345678901234567890.1")),
        event("b", customer="..", v=2),
    )
    eventually(lambda: api.across(tokens, "group-by-customer")["meta"]["total"], 2)
    dates = ["--from", "2025-01-01", "--to", "2025-02-01"]
    table = api.run("usage", *dates).stdout
    assert "12,345,678,901,234,567,890.1" in table
    assert "\x1b" not in table
    first, _ = csv.DictReader(io.StringIO(api.run("usage", *dates, "--format", "csv").stdout))
    assert (first["customer_id"][:2], first["total"]) == ("'=", "12345678901234567890.1")
    ticks = api.run(
        "usage",
        *dates,
        "--customer",
        "..",
        "--aggregator",
        "Tokens",
        "--group-by",
        "month",
        "--format",
        "json",
    )
    assert [(each["tick"], each["total"]) for each in json.loads(ticks.stdout)] == [
        ("2025-01-01T00:00:00Z", 2)
    ]
    assert "no usage" in api.run("usage").stderr


def test_usage_by_properties(api):
    tokens = api.aggregator()
    api.batch([event("a", v=1, total="=x"), event("b", v=2, total="=x"), event("c", v=9)])
    eventually(lambda: api.across(tokens, "timeseries")["total"], 12)
    asked = ["usage", "--from", "2025-01-01", "--to", "2025-02-01", "--by", "total"]
    rows = csv.DictReader(io.StringIO(api.run(*asked, "--format", "csv").stdout))
    assert [(each["record.total"], each["total"]) for each in rows] == [("", "9"), ("'=x", "3")]
    ticks = json.loads(
        api.run(*asked, "--customer", "acme", "--group-by", "month", "--format", "json").stdout
    )
    assert [(each["record.total"], each["total"]) for each in ticks] == [(None, 9), ("=x", 3)]
    assert "=x" in api.run(*asked).stdout
    assert "at most 3" in api.run("usage", "--by", "a,b,c,d", status=2).stderr


def test_mistakes_are_named(server, api):
    assert "METERLINE_API_KEY" in meterline("usage", env=signed_in(server.url, ""), status=2).stderr
    assert "API key" in meterline("export", env=signed_in(server.url, "wrong"), status=2).stderr
    assert "nothing.csv" in api.run("import", "nothing.csv", status=2).stderr
    assert "--from" in api.run("usage", "--from", "03/04/2025", status=2).stderr


ACME = ("--event-type", "call", "--customer", "acme")


def stored(api, *ids):
    """Looked up by id, which shows a write at once."""
    found = api.get("/v1/events", event_type="call", record_id__in=",".join(ids), take=100)["data"]
    return {each["record_id"]: each["record"] for each in found}


def settled(api, aggregators):
    """The totals once all that was sent has been counted."""
    marker, count = secrets.token_hex(4), api.aggregator("count")
    api.send(event(marker, customer=marker))
    eventually(lambda: api.total(count, marker), 1)
    return [api.total(each) for each in aggregators]


def test_a_misspelt_column_sends_nothing_over_stored_usage(api, tmp_path):
    (tmp_path / "in.jsonl").write_text('{"id": "a", "timestamp": "2025-01-15", "tokens": 5}\n')
    api.run("import", "in.jsonl", *ACME)
    assert "'tokns'" in api.run("import", "in.jsonl", *ACME, "--columns", "tokns", status=2).stderr
    assert stored(api, "a") == {"a": {"id": "a", "tokens": 5}}


@pytest.mark.parametrize("run", ["run", "run_with_ingest_key"])
def test_the_last_row_of_a_date_is_the_latest_and_an_earlier_import_is_not_counted_again(api, tmp_path, run):
    aggregators = [api.aggregator(operation) for operation in ("count", "sum", "latest")]
    # As version 0.1.0 stored this file.
    api.batch([event(f"e426b847f31c27dc-{n}", "2025-01-15", v=n) for n in range(1, 13)])
    (tmp_path / "in.csv").write_text("timestamp,v\n" + "".join(f"2025-01-15,{n}\n" for n in range(1, 13)))
    for _ in range(2):
        assert "replace stored" not in getattr(api, run)("import", "in.csv", *ACME).stderr
        assert settled(api, aggregators) == [12, 78, 12]


@pytest.mark.parametrize("run", ["run", "run_with_ingest_key"])
def test_reimport_beside_a_corrected_event(api, tmp_path, run):
    aggregators = [api.aggregator(operation) for operation in ("count", "sum")]
    values = [1] * 8 + [1000, 1, 1, 1]
    (tmp_path / "in.csv").write_text("timestamp,v\n" + "".join(f"2025-01-15,{v}\n" for v in values))
    # As version 0.1.0 stored this file.
    api.batch([event(f"d61e0c4426c9f79a-{n}", "2025-01-15", v=v) for n, v in enumerate(values, 1)])
    api.send(event("d61e0c4426c9f79a-9", "2025-01-15T00:00:00.000001Z", v=900))
    getattr(api, run)("import", "in.csv", *ACME)
    assert settled(api, aggregators) == [12, 911]
    api.erase("d61e0c4426c9f79a-2", "d61e0c4426c9f79a-11")
    getattr(api, run)("import", "in.csv", *ACME)
    assert settled(api, aggregators) == [12, 911]


@pytest.mark.parametrize("run", ["run", "run_with_ingest_key"])
def test_the_last_row_of_a_date_is_the_latest_on_a_first_import(api, tmp_path, run):
    aggregators = [api.aggregator(operation) for operation in ("count", "sum", "latest")]
    (tmp_path / "in.csv").write_text("timestamp,v\n" + "".join(f"2025-01-15,{n}\n" for n in range(1, 13)))
    getattr(api, run)("import", "in.csv", *ACME)
    assert settled(api, aggregators) == [12, 78, 12]


@pytest.mark.parametrize(
    ("personal_data", "status", "expected"), [("reject", 1, [10, 64, 11]), ("mask", 0, [12, 78, 12])]
)
def test_rows_that_the_workspace_refuses_leave_no_other_row_counted_twice(
    workspace, tmp_path, personal_data, status, expected
):
    api = workspace(personal_data=personal_data)
    aggregators = [api.aggregator(operation) for operation in ("count", "sum", "latest")]
    notes = {n: "jo@example.com" if n in (2, 12) else "none" for n in range(1, 13)}
    rows = "".join(f"2025-01-15,{n},{note}\n" for n, note in notes.items())
    (tmp_path / "in.csv").write_text("timestamp,v,note\n" + rows)
    # As version 0.1.0 sent this file.
    api.batch([event(f"8797b69287344697-{n}", "2025-01-15", v=n, note=note) for n, note in notes.items()])
    api.run_with_ingest_key("import", "in.csv", *ACME, status=status)
    assert settled(api, aggregators) == expected


@pytest.mark.parametrize("header", ["timestamp,v,output", "timestamp,input,v"], ids=["renamed", "swapped"])
def test_the_same_cells_under_other_headers_replace_nothing_until_a_flag_says_so(api, tmp_path, header):
    aggregators = [api.aggregator("count"), api.aggregator(property="input")]
    (tmp_path / "first.csv").write_text("timestamp,v,input\n2025-01-15,0,0\n2025-01-16,1,5\n")
    (tmp_path / "second.csv").write_text(f"{header}\n2025-01-15,0,0\n2025-01-16,1,5\n")
    api.run("import", "first.csv", *ACME)
    refusal = api.run("import", "second.csv", *ACME, status=2).stderr
    assert "--id-prefix" in refusal
    assert "--replace" in refusal
    assert settled(api, aggregators) == [2, 5]
    second = 1 if "input" in header else 0
    api.run("import", "second.csv", *ACME, "--id-prefix", "second")
    assert settled(api, aggregators) == [4, 5 + second]
    api.run("import", "second.csv", *ACME, "--replace")
    assert settled(api, aggregators) == [4, 2 * second]


def test_a_key_that_cannot_read_says_what_it_cannot_check(api, tmp_path):
    (tmp_path / "in.csv").write_text("timestamp,v\n2025-01-15,1\n")
    assert "--id-prefix" in api.run_with_ingest_key("import", "in.csv", *ACME).stderr


def test_what_a_second_import_does_to_stored_events_is_pointed_out(api, tmp_path):
    (tmp_path / "in.csv").write_text("timestamp,v,w\n2025-01-15,1,2\n")
    api.run("import", "in.csv", *ACME)
    assert "which lose 'w'" in api.run("import", "in.csv", *ACME, "--columns", "v").stderr
    assert "a later time" in api.run("import", "in.csv", *ACME, "--timezone", "Asia/Tokyo").stderr
    for month, is_told in [("01", False), ("02", True)]:
        (tmp_path / "in.csv").write_text(f"id,timestamp,v\n1,2025-{month}-15,1\n")
        assert ("--id-prefix" in api.run("import", "in.csv", *ACME).stderr) == is_told


def test_text_that_looks_like_money_comes_back_from_an_export_as_text(workspace):
    source, copy = workspace(), workspace()
    source.batch([event("$1", v="$5"), event("'$1", v="€6")])
    eventually(lambda: source.get("/v1/events", event_type="call")["meta"]["total"], 2)
    source.run("export", "--output", "out.csv")
    copy.run("import", "out.csv")
    assert stored(copy, "$1", "'$1") == {"$1": {"id": "$1", "v": "$5"}, "'$1": {"id": "'$1", "v": "€6"}}


def test_the_time_zone_governs_the_range_of_usage_and_export(api):
    tokens = api.aggregator()
    times = ["2025-03-01T04:59:59Z", "2025-03-01T05:00:00Z", "2025-04-01T03:59:59Z", "2025-04-01T04:00:00Z"]
    api.batch([event(str(n), at, v=10**n) for n, at in enumerate(times)])
    eventually(lambda: api.total(tokens), 1111)
    march, zone = ["--from", "2025-03-01", "--to", "2025-04-01"], ["--timezone", "America/New_York"]

    def totals(*options):
        return [each["total"] for each in json.loads(api.run("usage", "--format", "json", *options).stdout)]

    assert totals(*march) == [11]
    assert totals(*march, *zone) == totals(*march, *zone, "--group-by", "month") == [110]
    assert totals("--from", "2025-03-01T00:00Z", "--to", "2025-04-01", *zone) == [111]
    lines = api.run("export", "--format", "jsonl", *march, *zone).stdout.splitlines()
    assert [json.loads(line)["timestamp"] for line in lines] == times[1:3]
    assert "--timezone" in api.run("export", "--timezone", "Mars/Base", status=2).stderr
