"""One item-level interface, documents on top of it, and its DynamoDB engine.

The local stack brings another engine, on SQLite. No metering logic lives here.
"""

from meterline.base.storage.documents import Documents, Planned, Stored, commit, put, retrying
from meterline.base.storage.items import (
    ABSENT,
    EXPIRES,
    FORMAT,
    INDEX,
    MAX_TRANSACTION_ITEMS,
    Check,
    Clause,
    Condition,
    Delete,
    Item,
    Key,
    Put,
    Table,
    Update,
    Write,
    as_read,
    partition,
    size_of,
)
from meterline.base.storage.store import ConditionFailed, OutOfTime, Page, Query, Store, chunks
