import subprocess
import sys
from pathlib import Path

from tests.support.processes import Server

# A generated endpoint could have any URL, so this server is left without the means to call one.
OFFLINE = """
from meterline.base.webhooks.sender import Answer, Sender
from meterline_cli.main import main
Sender.__call__ = lambda *_: Answer(error="Not sent")
main()
"""


def test_requests_generated_from_the_openapi_file_never_give_a_server_error(tmp_path):
    with Server(
        tmp_path / "data", "--demo", "--rate-limit", 0, command=[sys.executable, "-c", OFFLINE]
    ) as server:
        done = subprocess.run(
            [
                *(Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"),
                *("--url", server.url, "--header", f"Authorization: Bearer {server.key}"),
                *(
                    "--checks",
                    "not_a_server_error,response_schema_conformance",
                    "--phases",
                    "coverage,fuzzing",
                ),
                *("--max-examples", "30", "--seed", "1", "--suppress-health-check", "all"),
            ],
            capture_output=True,
            text=True,
            cwd=tmp_path,
        )
    assert done.returncode == 0, done.stdout[-8000:] + server.output[-3000:]
