"""`meterline statements`."""

import csv
import io
import sys
from collections.abc import Iterable
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from meterline.base.clock import SystemClock
from meterline.base.errors import Invalid
from meterline.base.values.instants import in_zone
from meterline.billing.statements.entries import entries_of
from meterline.billing.statements.export import csv_line
from meterline.billing.statements.schema import Statement, UpcomingStatement
from meterline_cli.commands import adjustments
from meterline_cli.dates import End, Start, Timezone, date_range, instant, zone_name
from meterline_cli.files.whole_file import whole_csv
from meterline_cli.invoicing import rows
from meterline_cli.invoicing.closing import (
    HasMore,
    NotClosed,
    close_each,
    closing,
    previewing,
    subscriptions_of,
)
from meterline_cli.invoicing.reading import Selection, newest_first, oldest_first
from meterline_cli.invoicing.stripe_settings import check_installed, stripe_address, stripe_key
from meterline_cli.output import counted, note, print_json, print_table, printable
from meterline_cli.remote import DEFAULT_URL, Remote, Url

app = typer.Typer(help="Close periods, and take their statements to invoicing.", no_args_is_help=True)
app.add_typer(adjustments.app, name="adjustments")

Subscription = Annotated[str | None, typer.Option(metavar="ID", help="Only this subscription's.")]
Customer = Annotated[
    str | None, typer.Option(metavar="ID", help="Only this customer's; an id or external id.")
]
_SINCE = typer.Option(metavar="TIME", help="Only statements that were closed then or later.")


@app.command("list")
def list_statements(
    subscription: Subscription = None,
    customer: Customer = None,
    since: Annotated[str | None, _SINCE] = None,
    start: Start = None,
    end: End = None,
    timezone: Timezone = None,
    format: Literal["table", "csv", "json"] = "table",
    url: Url = DEFAULT_URL,
) -> None:
    """List statements, newest first. Dates go by when they were closed."""
    selection = Selection(subscription, customer, *_closed_range(since, start, end, timezone))
    statements, zone = newest_first(Remote(url), selection), zone_name(timezone)
    summaries = (rows.summary_row(each, zone) for each in statements)
    if format == "table":
        _print_table(statements, zone)
    elif format == "json":
        print_json(list(summaries))
    else:
        with whole_csv(None) as target:
            target.write(csv_line(rows.SUMMARY_COLUMNS))
            target.writelines(csv_line(row[name] for name in rows.SUMMARY_COLUMNS) for row in summaries)


@app.command()
def export(
    subscription: Subscription = None,
    customer: Customer = None,
    since: Annotated[str | None, _SINCE] = None,
    start: Start = None,
    end: End = None,
    timezone: Timezone = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", show_default="standard output")] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Write a CSV row for each line and adjustment, oldest first. Dates go by when they were closed."""
    selection = Selection(subscription, customer, *_closed_range(since, start, end, timezone))
    remote, zone, lines = Remote(url), zone_name(timezone), 0
    with whole_csv(output) as target:
        for page in remote.csv_pages("/v1/statements/export", **selection.query, timezone=zone):
            target.write(page)
            lines += sum(1 for _ in csv.reader(io.StringIO(page, newline="")))
    note(f"{counted(lines - 1, 'row')} exported.")


@app.command()
def close(
    subscriptions: Annotated[list[str] | None, typer.Argument(help="Their ids.", show_default=False)] = None,
    customer: Customer = None,
    every: Annotated[bool, typer.Option("--all", help="Every subscription.")] = False,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only periods that had ended by then.")
    ] = None,
    timezone: Timezone = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the statements, and make none.")] = False,
    waive: Annotated[
        bool, typer.Option("--waive-adjustments", help="Never bill or credit what closed periods differ by.")
    ] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Close the periods that have ended. This cannot be undone. Exits with 1 if some could not be closed."""
    if [bool(subscriptions), customer is not None, every].count(True) != 1:
        raise Invalid("", "Say what to close with one of: subscription ids, --customer, --all")
    if customer == "":
        raise Invalid("--customer", "must not be empty")
    limit, zone, remote = instant(until, "--until", timezone), zone_name(timezone), Remote(url)
    made = failed = 0
    work = partial(previewing if dry_run else closing, remote, limit, waive)
    for result in close_each(SystemClock(), subscriptions or subscriptions_of(remote, customer), work):
        if isinstance(result, NotClosed):
            note(f"{result.subscription_id}: {result.cause}")
            failed += 1
        elif isinstance(result, HasMore):
            note(f"{result.subscription_id}: more statements would follow than a preview shows")
        else:
            print(_headline(result, zone))
            if isinstance(result, UpcomingStatement):
                _print_entries(result, zone)
            made += 1
    done = "would be made" if dry_run else "made"
    print(f"{counted(made, 'statement')} {done}. {counted(failed, 'subscription')} could not be closed.")
    if failed:
        raise typer.Exit(1)


@app.command()
def push(
    to: Annotated[Literal["stripe"], typer.Option(help="Reads the key in STRIPE_API_KEY.")],
    since: Annotated[str, _SINCE],
    subscription: Subscription = None,
    customer: Customer = None,
    timezone: Timezone = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the items, and change nothing.")] = False,
    stripe_url: Annotated[str | None, typer.Option(metavar="URL", help="In place of Stripe's own.")] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Make an invoice item of each line and adjustment, once. Exits with 1 if some could not be made."""
    check_installed()
    # These need the optional package.
    from meterline_cli.invoicing.pushing import Pusher
    from meterline_cli.invoicing.stripe_account import StripeAccount

    selection = Selection(subscription, customer, instant(since, "--since", timezone))
    remote, clock = Remote(url), SystemClock()
    pusher = Pusher(remote, StripeAccount(stripe_key(), stripe_address(stripe_url), clock), clock, dry_run)
    created = before = unfinished = 0
    with oldest_first(remote, selection) as statements:
        for statement in statements:
            outcome = pusher.push(statement)
            for item in outcome.created:
                amount = rows.money(item.our_amount, statement)
                print(printable(f"{item.reference}  {statement.customer_id}  {amount}  {item.description}"))
            sys.stdout.flush()
            for problem in outcome.problems:
                note(f"{statement.id} of {statement.customer_id}: {problem}")
            created += len(outcome.created)
            before += outcome.sent_before
            unfinished += bool(outcome.problems)
    print(
        f"{counted(created, 'item')} {'would be made' if dry_run else 'made'}, {before:,} sent before. "
        f"{counted(unfinished, 'statement')} not pushed in full."
    )
    if unfinished:
        raise typer.Exit(1)


def _closed_range(
    since: str | None, start: str | None, end: str | None, timezone: str | None
) -> tuple[int | None, int | None]:
    first, last = date_range(start, end, timezone)
    if since is not None:
        if start is not None:
            raise Invalid("--since", "is another name for --from; give one of them")
        first = instant(since, "--since", timezone)
    if first is not None and last is not None and last <= first:
        raise Invalid("--to", "must be later than the range's start")
    return first, last


def _headline(statement: Statement | UpcomingStatement, zone: str) -> str:
    name, reach = statement.id or f"number {statement.number}", f"to {in_zone(statement.period_end, zone)}"
    if ahead := rows.in_advance_until(statement):
        reach += f", in advance to {in_zone(ahead, zone)}"
    return f"{name}  {statement.subscription_id}  {reach}  {rows.money(statement.total_amount, statement)}"


def _print_entries(statement: UpcomingStatement, zone: str) -> None:
    for entry in entries_of(statement):
        amount = f"{rows.major_units(entry.charge.amount_excluding_tax, statement):,f}"
        since, waived = in_zone(entry.charge.period_start, zone, "seconds"), " (waived)" * entry.is_waived
        print(printable(f"{amount:>16}  from {since}  {rows.description(entry, statement)}{waived}"))
    if statement.tax_amount:
        print(f"{rows.major_units(statement.tax_amount, statement):>16,f}  tax")


def _print_table(statements: Iterable[Statement], zone: str) -> None:
    shown = [
        (
            each.id,
            each.customer_id,
            each.subscription_id,
            Decimal(each.number),
            in_zone(each.period_end, zone, "seconds"),
            in_zone(each.closed_at, zone, "seconds"),
            rows.major_units(each.total_amount, each),
            each.currency,
            in_zone(ahead, zone, "seconds") if (ahead := rows.in_advance_until(each)) else "",
        )
        for each in statements
    ]
    if shown:
        headings = ["id", "customer", "subscription", "number", "period end", "closed", "total", "currency"]
        if any(row[-1] for row in shown):
            headings.append("in advance to")
        print_table(headings, [row[: len(headings)] for row in shown])
    else:
        note("There are no such statements. `meterline statements close` closes the periods that have ended.")
