"""Opening the local stack's storage: SQLite in a folder, or DynamoDB at an endpoint."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import boto3

from meterline.base.clock import Clock
from meterline.base.storage import Store, Table, dynamodb
from meterline_cli.local.feeds import DynamoFeed, Feed, SqliteFeed
from meterline_cli.local.scrubbing import Scrubber, ScrubbingFeed
from meterline_cli.local.sqlite_store import SqliteStore
from meterline_cli.local.template import template

DATABASE = "meterline.sqlite"


@dataclass(frozen=True)
class Engine:
    store: Store
    feed: Callable[[Table, str], Feed]
    """The changes of a table, for a named reader."""
    tidy: Callable[[], None] = lambda: None


def sqlite_engine(path: Path | str, clock: Clock) -> Engine:
    store = SqliteStore(path, clock, template().streams)
    return Engine(store, lambda table, reader: SqliteFeed(store, table, reader), store.expire)


def folder_engine(folder: Path, clock: Clock) -> Engine:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    store = SqliteStore(folder / DATABASE, clock, template().streams)
    scrubber = Scrubber(store)
    return Engine(store, lambda table, reader: ScrubbingFeed(store, table, reader, scrubber), store.expire)


def dynamodb_engine(
    endpoint: str | None, clock: Clock, prefix: str = "meterline", threads: int = dynamodb.THREADS
) -> Engine:
    """Creates the template's tables where they are missing."""
    # An emulator takes any credentials. Naming some keeps boto3 from searching the network for them.
    session = boto3.Session(
        aws_access_key_id=os.environ.get("AWS_ACCESS_KEY_ID", "test"),
        aws_secret_access_key=os.environ.get("AWS_SECRET_ACCESS_KEY", "test"),
        aws_session_token=os.environ.get("AWS_SESSION_TOKEN"),
        region_name=os.environ.get("AWS_DEFAULT_REGION", "us-east-1"),
    )
    client = dynamodb.client(session, endpoint)
    names = {table: f"{prefix}-{table}" for table in Table}
    for table, name in names.items():
        try:
            client.describe_table(TableName=name)
        except client.exceptions.ResourceNotFoundException:
            client.create_table(TableName=name, **template().create_table_parameters(table))
            client.get_waiter("table_exists").wait(TableName=name, WaiterConfig={"Delay": 1})

    def feed(table: Table, _: str) -> Feed:
        arn = client.describe_table(TableName=names[table])["Table"]["LatestStreamArn"]
        return DynamoFeed(session.client("dynamodbstreams", endpoint_url=endpoint), arn)

    return Engine(dynamodb.DynamoStore(client, names, clock, threads), feed)
