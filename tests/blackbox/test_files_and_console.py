import json
import re
from urllib.parse import urljoin

from tests.support.client import eventually
from tests.support.processes import meterline, signed_in
from tests.support.proxy import Proxy


def test_the_console_and_its_files_are_served_without_a_key(target, api):
    del api.http.headers["Authorization"]
    page = api.raw("GET", "/console")
    assert page.headers["Content-Type"].startswith("text/html")
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert "unsafe" not in page.headers["Content-Security-Policy"]
    links = re.findall(r'(?:href|src)="([^"]+)"', page.text)
    assert len(links) == 4
    assert {api.http.get(urljoin(f"{target.url}/console", link)).status_code for link in links} == {200}
    api.get("/console/app.py", 404)


def test_a_file_goes_in_and_usage_and_events_come_out(target, api, tmp_path):
    api.aggregator(name="Total")
    rows = "timestamp,event_type,customer_id,record/id,record/v\n2025-01-01T00:00:00Z,call,acme,a,0.1\n"
    (tmp_path / "in.csv").write_text(rows)
    key = api.http.headers["Authorization"].split()[1]
    with Proxy(target.url, {"x-api-key": api.http.headers.get("x-api-key", "none")}) as proxy:
        env = signed_in(proxy.url, key)
        meterline("import", tmp_path / "in.csv", env=env)
        usage = ["usage", "--from", "2025-01-01", "--to", "2025-02-01", "--format", "json"]
        eventually(lambda: [each["total"] for each in json.loads(meterline(*usage, env=env).stdout)], [0.1])
        assert meterline("export", env=env).stdout == rows
