"""`meterline serve`."""

import shlex
from typing import Annotated
from urllib.parse import quote

import typer

from meterline.base.auth import Scope
from meterline.base.clock import SystemClock
from meterline.base.errors import Invalid
from meterline.base.storage import Store
from meterline.base.values import exact_json
from meterline.base.values.instants import iso
from meterline_cli import key_admin, workspace_admin
from meterline_cli.local import demo as demo_data
from meterline_cli.local.engines import dynamodb_engine, folder_engine
from meterline_cli.local.server import HOST, listen
from meterline_cli.local.stack import LocalStack
from meterline_cli.output import printable
from meterline_cli.targets import DEFAULT_DATA, Data, Endpoint


def serve(
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8080,
    data: Data = None,
    api_key: Annotated[str | None, typer.Option(metavar="KEY", help="Register this admin key.")] = None,
    rate_limit: Annotated[
        int | None, typer.Option(min=0, help="Requests a second; 0 lifts the limit.", show_default="50")
    ] = None,
    demo: Annotated[bool, typer.Option("--demo", help="Load generated sample data, once.")] = False,
    endpoint: Endpoint = None,
) -> None:
    """Run the whole stack on this machine, on loopback."""
    clock = SystemClock()
    folder = data or DEFAULT_DATA
    engine = dynamodb_engine(endpoint, clock) if endpoint else folder_engine(folder, clock)
    stack = LocalStack(engine, rate_limit)
    try:
        server = listen(stack, port)
    except OSError as error:
        raise Invalid("--port", f"cannot listen on {port} ({error.strerror}); choose another") from None
    workspace_admin.default(engine.store)
    if demo:
        demo_data.load(stack)
    key = _key(engine.store, api_key)
    stack.start()
    url = f"http://{HOST}:{server.effective_port}"
    print(f"Meterline is running at {url}")
    if key:
        print(f"API key: {key}")
    print(f"Console: {url}/console" + (f"#key={quote(key, safe='')}" if key else ""))
    target = ["--dynamodb-endpoint", endpoint] if endpoint else ["--data", str(folder)]
    print(printable(f"To make a key: meterline keys create {shlex.join(target)}"))
    if demo:
        print("\nThe customers and events in this demo are generated sample data.")
        tokens = demo_data.aggregator_named(stack, "Tokens")
        print(_examples(url, key or "$METERLINE_API_KEY", clock.now(), tokens), end="")
    print(flush=True)
    server.run()


def _key(store: Store, given: str | None) -> str | None:
    """The key to show: the one given, or a new one on the first start."""
    if given is None and key_admin.every(store):
        return None
    secret = key_admin.new_secret() if given is None else given
    key_admin.register(store, workspace_admin.DEFAULT, secret, [Scope.ADMIN], "serve")
    return secret


def _examples(url: str, key: str, now: int, tokens: str) -> str:
    header = (
        f'"Authorization: Bearer {key}"'
        if key.startswith("$")
        else shlex.quote(f"Authorization: Bearer {key}")
    )

    def curl(path: str, body: object = None) -> str:
        return f"  curl {shlex.quote(url + path)} -H {header}" + (
            f" -d {shlex.quote(exact_json.dumps(body))}" if body else ""
        )

    record = {"id": f"try-{now // 10**6}", "model": "large", "tokens": 412}
    event = {
        "customer_id": "acme",
        "event_type": "api_call",
        "timestamp": iso(now - now % 10**6),
        "record": record,
    }
    return "\n".join(
        [
            "\nSend an event:",
            curl("/v1/events", event),
            "\nRead this month's usage:",
            curl("/v1/customers/acme/usage"),
            "\nAsk what the next call would cost, in cents:",
            curl(
                "/v1/events/simulate-prices",
                {"customer_id": "acme", "event_type": "api_call", "record": {"model": "large"}},
            ),
            "\nRead this month's tokens by model:",
            curl(f"/v1/aggregators/{tokens}/usage/breakdown?by=model"),
            "\nSpend a customer's prepaid credits, if they cover the event:",
            curl(
                "/v1/events/spend",
                event | {"customer_id": "initech", "record": record | {"id": f"spend-{now // 10**6}"}},
            ),
            "",
        ]
    )
