"""What Lambda hands to a stream's function, and what it expects back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from meterline.base.errors import Unavailable
from meterline.base.telemetry import count, log_failure

Record = Mapping[str, Any]


def resume_from(record: Record | None) -> dict[str, Any]:
    """Lambda delivers this record again, and every one after it."""
    return {"batchItemFailures": [{"itemIdentifier": record["dynamodb"]["SequenceNumber"]}] if record else []}


def in_order(records: Sequence[Record], work: Callable[[str], None]) -> dict[str, Any]:
    """Do the work for each record's sort key, and stop at the first that storage trouble prevents."""
    done = set()
    for record in records:
        name = record["dynamodb"]["Keys"]["sk"]["S"]
        try:
            if name not in done:
                work(name)
        except Unavailable:
            return resume_from(record)
        except Exception as error:
            # It would fail for ever, and hold up every workspace. Its item stays, for the audit.
            log_failure("Background work failed; run meterline audit --repair", error, item=name)
            count(RecordsFailed=1)
        done.add(name)
    return resume_from(None)
