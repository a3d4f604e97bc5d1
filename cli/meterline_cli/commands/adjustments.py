"""`meterline statements adjustments`."""

import secrets
from decimal import Decimal
from typing import Annotated, Literal

import typer

from meterline.base.errors import Invalid, quoted
from meterline.base.values import exact_json
from meterline.base.values.currencies import DECIMALS
from meterline.base.values.numbers import EXACT, numeric
from meterline_cli.output import note, print_json, print_table
from meterline_cli.remote import DEFAULT_URL, Remote, Url, segment

app = typer.Typer(help="Put one-off charges and credit notes on the next statement.", no_args_is_help=True)

Subscription = Annotated[str, typer.Argument(help="Its id.", show_default=False)]
Amount = Annotated[
    str, typer.Argument(help="Before tax, in the subscription's currency: 12.50.", show_default=False)
]
Description = Annotated[str, typer.Argument(help="What the invoice is to say.", show_default=False)]


@app.command()
def charge(
    subscription: Subscription, amount: Amount, description: Description, url: Url = DEFAULT_URL
) -> None:
    """Add a one-off charge."""
    _add(Remote(url), subscription, amount, 1, description)


@app.command()
def credit(
    subscription: Subscription, amount: Amount, description: Description, url: Url = DEFAULT_URL
) -> None:
    """Add a credit note."""
    _add(Remote(url), subscription, amount, -1, description)


@app.command("list")
def list_adjustments(
    subscription: Subscription, format: Literal["table", "json"] = "table", url: Url = DEFAULT_URL
) -> None:
    """List those that wait for a statement."""
    remote = Remote(url)
    waiting = list(remote.each(_path(subscription)))
    if format == "json":
        print_json(waiting)
    elif not waiting:
        note("No adjustment is waiting.")
    else:
        currency = _currency(remote, subscription)
        rows = [
            (each["id"], _major(each["amount_excluding_tax"], currency), currency, each["description"])
            for each in waiting
        ]
        print_table(["id", "amount", "currency", "description"], rows)


@app.command()
def delete(
    subscription: Subscription,
    adjustment: Annotated[str, typer.Argument(help="Its id.", show_default=False)],
    url: Url = DEFAULT_URL,
) -> None:
    """Delete one that no statement carries yet."""
    Remote(url).delete(f"{_path(subscription)}/{segment(adjustment)}")
    note("It is deleted.")


def _add(remote: Remote, subscription: str, amount: str, sign: int, description: str) -> None:
    currency, number = _currency(remote, subscription), numeric(amount)
    if number is None or number <= 0:
        raise Invalid("AMOUNT", f"{quoted(amount)} is not a number above zero, such as 12.50")
    if (minor := number.scaleb(DECIMALS[currency], EXACT)) != int(minor):
        raise Invalid("AMOUNT", f"has more decimals than {currency}, which has {DECIMALS[currency]}")
    body = exact_json.dumps({"amount_excluding_tax": sign * int(minor), "description": description}).encode()
    made = remote.post(_path(subscription), body, idempotency_key=secrets.token_hex(16))
    print(
        f"{made['id']}  {_major(made['amount_excluding_tax'], currency):,f} {currency}  on the next statement"
    )


def _path(subscription: str) -> str:
    return f"/v1/subscriptions/{segment(subscription)}/adjustments"


def _currency(remote: Remote, subscription: str) -> str:
    return str(remote.get(f"/v2/subscriptions/{segment(subscription)}")["currency"])


def _major(amount: int, currency: str) -> Decimal:
    return Decimal(amount).scaleb(-DECIMALS[currency], EXACT)
