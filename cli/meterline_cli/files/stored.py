"""Comparing a file with the events that are stored under its ids, before it replaces them.

Made ids leave column names out, and cannot take them in without counting earlier imports twice. So only
what is stored can tell a file from another that has the same cells under other headers.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence

from meterline.base.errors import Invalid, quoted
from meterline.base.values import exact_json, instants
from meterline.metering.events.personal import masked
from meterline.metering.events.schema import record_id
from meterline_cli.files.checks import FileEvent
from meterline_cli.files.rows import RECORD_PREFIX, folded
from meterline_cli.files.samples import Sample
from meterline_cli.remote import Failed, Remote

_MAX_QUERY_BYTES = 2000
_IF_OTHER = "If this file holds other usage, pass --id-prefix NAME."


class StoredEvents:
    def __init__(self, remote: Remote, samples: Sequence[Sample], names: Collection[str]) -> None:
        """`names` are the file's columns."""
        self._samples = samples
        self._columns = {folded(name).removeprefix(RECORD_PREFIX) for name in names}
        self._events: dict[tuple[str, str], FileEvent] = {}
        self._may_read = True
        try:
            for event_type, ids in _queries(samples):
                for event in remote.each("/v1/events", event_type=event_type, record_id__in=",".join(ids)):
                    self._events[event_type, event["record_id"]] = event
        except Failed as failed:
            if failed.status != 403:  # a key that may only ingest is enough to import
                raise
            self._may_read = False

    def refuse_another_files(self) -> None:
        """Whether a header was mended or the file is another, only the user knows."""
        for sample in self._samples:
            if sample.has_made_id and (difference := self._other_header(sample)):
                raise Invalid(
                    "",
                    f"A file with the same cells under other headers is imported already: {difference}. "
                    f"{_IF_OTHER} If it corrects that file, pass --replace",
                )

    def notes(self) -> list[str]:
        if not self._may_read and any(sample.has_made_id for sample in self._samples):
            return [
                "This key cannot read events, so it cannot check whether a file with the same cells under "
                "other headers was imported. This one would replace it, unless you pass --id-prefix NAME."
            ]
        notes: dict[str, str] = {}
        ids = Counter(_identity(sample.event) for sample in self._samples)
        for sample in self._samples:
            if ids[_identity(sample.event)] == 1 and (stored := self._events.get(_identity(sample.event))):
                for kind, text in _changes(sample, stored):
                    notes.setdefault(kind, text)
        return list(notes.values())

    def _other_header(self, sample: Sample) -> str | None:
        if not (stored := self._events.get(_identity(sample.event))):
            return None
        ours, theirs = _values(sample.event), _values(stored)
        if ours == theirs:
            return None
        for key in theirs:
            if folded(key) not in self._columns and not key.endswith("original_id"):
                return f"its events have {quoted(key)}, which is no column here"
        if sorted(theirs.values()) == sorted(ours.values()) and theirs.keys() == ours.keys():
            return f"the values of line {sample.line} are stored under each other's names"
        return None


def _changes(sample: Sample, stored: FileEvent) -> Iterator[tuple[str, str]]:
    start = f"Rows such as line {sample.line}"
    if instants.parse(stored["timestamp"]) > instants.parse(sample.event["timestamp"]):
        yield (
            "older",
            f"{start} change nothing, as their ids are stored with a later time ({stored['timestamp']}). "
            "To move events to an earlier time, delete them first.",
        )
    else:
        if lost := sorted(_values(stored).keys() - _values(sample.event).keys()):
            yield "lost", f"{start} replace stored events, which lose {', '.join(map(quoted, lost))}."
        if _differs(sample, stored):
            yield "other", f"{start} replace stored events of another time, customer or value. {_IF_OTHER}"


def _differs(sample: Sample, stored: FileEvent) -> bool:
    event = sample.event
    same_time = stored["timestamp"] in (event["timestamp"], sample.written_timestamp)
    if not same_time or event["customer_id"] != stored["customer_id"]:
        return True
    ours, theirs = event["record"], stored["record"]
    shared = (ours.keys() & theirs.keys()) - {"id"}
    return any(theirs[key] not in (ours[key], masked(ours[key])) for key in shared)


def _identity(event: FileEvent) -> tuple[str, str]:
    return event["event_type"], record_id(event["record"]["id"])


def _values(event: FileEvent) -> dict[str, str]:
    record = event["record"]
    return {
        key: exact_json.canonical(each) for key, each in record.items() if key != "id" and each is not None
    }


def _queries(samples: Sequence[Sample]) -> Iterator[tuple[str, list[str]]]:
    """Each event type with some of its ids, few enough for a URL."""
    by_type: dict[str, set[str]] = defaultdict(set)
    for sample in samples:
        event_type, own_id = _identity(sample.event)
        by_type[event_type].add(own_id)
    for event_type, ids in by_type.items():
        # The API can find an id that holds a comma only if it is asked for alone.
        yield from ((event_type, [each]) for each in sorted(ids) if "," in each)
        plain = sorted(each for each in ids if "," not in each)
        step = _MAX_QUERY_BYTES // max(len(each.encode()) + 1 for each in ids)
        yield from ((event_type, plain[at : at + step]) for at in range(0, len(plain), step))
