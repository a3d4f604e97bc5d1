"""`meterline credits`."""

import secrets
from decimal import Decimal
from typing import Annotated, Any, Literal

import typer

from meterline.base.errors import Invalid, NotFound, quoted
from meterline.base.values import exact_json
from meterline.base.values.instants import in_zone
from meterline.base.values.numbers import numeric
from meterline_cli.dates import Timezone, instant, iso_or_none, zone_name
from meterline_cli.output import note, print_json, print_table, printable
from meterline_cli.remote import DEFAULT_URL, Remote, Url, segment

app = typer.Typer(help="Show a customer's prepaid credits, and grant more.", no_args_is_help=True)

Customer = Annotated[str, typer.Argument(help="An id or external id.")]


@app.command()
def show(
    customer: Customer,
    at: Annotated[str | None, typer.Option(metavar="TIME", help="As they stood then.")] = None,
    timezone: Timezone = None,
    format: Literal["table", "json"] = "table",
    url: Url = DEFAULT_URL,
) -> None:
    """Show each balance, and the grants that have credits left."""
    zone = zone_name(timezone)
    balances = list(Remote(url).each(_path(customer), at=_time(at, zone, "--at")))
    if format == "json":
        print_json(balances)
        return
    if not balances:
        note("The customer has no balance. `meterline credits grant --product` opens one.")
    for each in balances:
        print(f"{printable(each['name'])} ({each['product_id']}): {Decimal(each['current_balance']):,f}")
        if rows := [_grant_row(grant, zone) for grant in each["grants"] if grant["remaining"]]:
            print_table(["grant", "remaining", "of", "priority", "expires"], rows)


@app.command()
def grant(
    customer: Customer,
    credits: Annotated[str, typer.Argument(help="How many.")],
    product: Annotated[
        str | None, typer.Option(help="A name or id.", show_default="that of the only balance")
    ] = None,
    expires: Annotated[str | None, typer.Option(metavar="TIME", show_default="never")] = None,
    effective: Annotated[str | None, typer.Option(metavar="TIME", show_default="now")] = None,
    priority: Annotated[
        int | None, typer.Option(help="The lowest is drawn on first.", show_default="50")
    ] = None,
    timezone: Timezone = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Grant credits, and open the balance if there is none."""
    if (count := numeric(credits)) is None or count <= 0:
        raise Invalid("CREDITS", f"{quoted(credits)} is not a number above zero")
    remote, zone, path = Remote(url), zone_name(timezone), _path(customer)
    times = {
        "expires_at": _time(expires, zone, "--expires"),
        "effective_at": _time(effective, zone, "--effective"),
    }
    held = [each["product_id"] for each in remote.each(path)]
    if (product_id := _chosen(remote, product, held)) not in held:
        _create(remote, path, {"product_id": product_id, "starts_at": times["effective_at"]})
    made = _create(
        remote, f"{path}/{product_id}/topup", {"credit_count": count, "priority": priority, **times}
    )
    print(f"Granted {count:,f} as {made['id']}. The balance is {Decimal(made['balance_after']):,f}.")


def _path(customer: str) -> str:
    return f"/v1/customers/{segment(customer)}/credits"


def _time(text: str | None, zone: str, flag: str) -> str | None:
    return iso_or_none(instant(text, flag, zone))


def _grant_row(grant: dict[str, Any], zone: str) -> list[object]:
    expires = in_zone(grant["expires_at"], zone) if grant["expires_at"] else "never"
    numbers = (Decimal(grant[name]) for name in ("remaining", "credit_count", "priority"))
    return [grant["id"], *numbers, expires]


def _chosen(remote: Remote, product: str | None, held: list[str]) -> str:
    if not product:
        if len(held) != 1:
            raise Invalid("--product", f"is needed, as the customer has {len(held)} balances")
        return held[0]
    products = (each for each in remote.each("/v1/products", status="all") if each["type"] == "credit")
    found = [str(each["id"]) for each in products if product in (each["id"], each.get("code"), each["name"])]
    if len(found) > 1:
        raise Invalid("--product", f"is the name of {len(found)} products; give an id")
    if not found:
        raise NotFound(f"There is no credit product with the name or id {quoted(product)}")
    return found[0]


def _create(remote: Remote, path: str, body: dict[str, Any]) -> Any:
    """With a key, so that a request which is sent again grants nothing more."""
    return remote.post(path, exact_json.dumps(body).encode(), idempotency_key=secrets.token_hex(16))
