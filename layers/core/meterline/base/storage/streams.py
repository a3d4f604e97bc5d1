"""What Lambda hands to a stream's function, and what it expects back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from meterline.base.errors import Unavailable
from meterline.base.telemetry import emit_metrics, log_failure

Record = Mapping[str, Any]


def resume_from(record: Record | None) -> dict[str, Any]:
    """Lambda delivers this record again, and every one after it."""
    return {"batchItemFailures": [{"itemIdentifier": record["dynamodb"]["SequenceNumber"]}] if record else []}


def name_of(record: Record) -> str:
    return str(record["dynamodb"]["Keys"]["sk"]["S"])


def work_through(
    records: Sequence[Record], work: Callable[[Record], None], urgency: Callable[[Record], int] = lambda _: 0
) -> dict[str, Any]:
    """Once for each item, the most urgent first. Storage trouble stops those behind it in the stream."""
    done, end = set(), len(records)
    for position, record in sorted(enumerate(records), key=lambda each: -urgency(each[1])):
        if position > end or name_of(record) in done:
            continue
        try:
            work(record)
        except Unavailable:
            end = position
            continue
        except Exception as error:
            # It would fail for ever, and hold up every workspace. Its item stays, for the audit.
            log_failure("Background work failed; run meterline audit --repair", error, item=name_of(record))
            emit_metrics(RecordsFailed=1)
        done.add(name_of(record))
    return resume_from(next((each for each in records if name_of(each) not in done), None))
