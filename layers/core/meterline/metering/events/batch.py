"""Storing a batch. A bad event fails alone; storage trouble fails the request, which is safe to resend."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationError, WithJsonSchema

from meterline.base.auth import Caller
from meterline.base.errors import Invalid, Problem, Refused
from meterline.base.http.replies import Encoded, fits, json_text
from meterline.base.storage import Item, Key, Store
from meterline.base.values.fields import MAX_IDENTIFIER_BYTES, Model, as_invalid
from meterline.metering.events import Incoming, Status, repeats
from meterline.metering.events.ingest import MakeWay
from meterline.metering.events.late import send_late
from meterline.metering.events.personal import masked, screened
from meterline.metering.events.rewrite import rewrite
from meterline.metering.events.schema import SentEvent, accept

MAX_EVENTS = 5000


def _array(value: object) -> list[Any]:
    if not isinstance(value, list):
        raise Refused("must be a bare JSON array of events")
    if not 1 <= len(value) <= MAX_EVENTS:
        raise Refused(f"holds {len(value)} events; send 1 to {MAX_EVENTS}")
    return value


Batch = Annotated[list[Any], PlainValidator(_array, json_schema_input_type=list[SentEvent])]


def _echo(title: str, **own: dict[str, str]) -> WithJsonSchema:
    """An event comes back as it was sent, and a refused one may have had any form."""
    kept = {"event_type": {"type": "string"}, "customer_id": {"type": "string"}, "record": {"type": "object"}}
    return WithJsonSchema(
        {"type": "object", "title": title, "properties": own or kept, "required": list(own)}
    )


class BatchReply(Model):
    events_created: list[Annotated[dict[str, Any], _echo("AcceptedEvent")]]
    events_failed: list[
        Annotated[dict[str, Any], _echo("RefusedEvent", index={"type": "integer"}, error={"type": "string"})]
    ]
    """Each event as sent, with its `index` in the batch and its `error`."""
    abridged: bool = False
    """True if the events are cut down to their identities, so that the reply fits Lambda's 6 MB."""


def ingest_batch(
    store: Store,
    caller: Caller,
    batch: Sequence[Any],
    keeps_past: Callable[[str], bool],
    make_way: MakeWay | None = None,
) -> Encoded[BatchReply]:
    """`keeps_past` is asked of an event type only if the batch repeats one of its ids, or has a stale one."""
    by_key: dict[Key, list[Incoming]] = defaultdict(list)
    failures: dict[int, Invalid] = {}
    now = store.clock.now()
    for index, sent in enumerate(batch):
        try:
            event = accept(SentEvent.model_validate(sent), caller, now)
            by_key[event.identity.key].append(event)
        except ValidationError as error:
            failures[index] = as_invalid(error, "")
        except Invalid as error:
            failures[index] = error
    if not by_key:
        problems = ((index, error.problems[0]) for index, error in failures.items())
        first, *rest = (Problem(f"{index}.{each.path}".rstrip("."), each.message) for index, each in problems)
        raise Invalid(first.path, first.message, rest)
    keeps_past, stale = cache(keeps_past), dict[Key, list[Incoming]]()
    untouched = _store(store, by_key, keeps_past, stale)
    if untouched and make_way and make_way(store, caller.workspace, untouched):
        _store(store, {key: by_key[key] for key in untouched}, keeps_past, stale)
    send_late(store, (event for some in stale.values() for event in some), keeps_past)
    return _reply(batch if caller.personal_data == "off" else [_masked(sent) for sent in batch], failures)


def _masked(sent: Any) -> Any:
    """A reply may end up in the client's log, so it does not echo personal data either."""
    sent = _whole(sent)
    if isinstance(record := sent.get("record"), dict):
        return {**sent, "record": screened(record, "mask")}
    return {**sent, "record": masked(record)} if "record" in sent else sent


def _store(
    store: Store,
    by_key: Mapping[Key, Sequence[Incoming]],
    keeps_past: Callable[[str], bool],
    stale: dict[Key, list[Incoming]],
) -> list[Key]:
    """Returns the events that it has left as they were, and notes the versions that were `stale`."""
    written: set[Key] = set()
    waiting = {
        key: repeats.rounds(events, len(events) > 1 and keeps_past(key.sk)) for key, events in by_key.items()
    }
    changes: dict[Key, bool] = {}

    def after_round(key: Key, item: Item | None) -> Item | None:
        after = repeats.after(waiting[key][0], item)
        changes[key] = after is not None
        if key not in written:
            stale[key] = [each for each in by_key[key] if each.status_over(item) is Status.STALE]
        return after

    while waiting:
        rewrite(store, list(waiting), after_round, settles=True)
        written.update(key for key in waiting if changes[key])
        waiting = {key: rounds[1:] for key, rounds in waiting.items() if len(rounds) > 1}
    return [key for key in by_key if key not in written]


def _reply(batch: Sequence[Any], failures: dict[int, Invalid]) -> Encoded[BatchReply]:
    def build(echo: Callable[[Any], dict[str, Any]], error_length: int) -> Encoded[BatchReply]:
        reply = BatchReply.model_construct(
            events_created=[
                sent if echo is _whole else echo(sent)
                for index, sent in enumerate(batch)
                if index not in failures
            ],
            events_failed=[
                {**echo(batch[index]), "index": index, "error": str(error)[:error_length]}
                for index, error in failures.items()
            ],
            abridged=echo is not _whole,
        )
        return Encoded(json_text(dict(reply)))

    for echo in (_whole, _identity):
        if fits((reply := build(echo, 500)).text):
            return reply
    return build(lambda _: {}, 150)


def _whole(sent: Any) -> dict[str, Any]:
    whole: dict[str, Any] = _shallow(sent if isinstance(sent, dict) else {"event": sent}, 12)
    return whole


def _shallow(value: Any, depth: int) -> Any:
    """Nesting that the parser could just manage may be too much for the encoder, so it is cut."""
    if isinstance(value, dict):
        return {name: _shallow(each, depth - 1) for name, each in value.items()} if depth else "..."
    if isinstance(value, list):
        return [_shallow(each, depth - 1) for each in value] if depth else "..."
    return value


def _identity(sent: Any) -> dict[str, Any]:
    def short(source: Any, name: str) -> Any:
        value = _shallow(source.get(name), 0) if isinstance(source, dict) else None
        return value[:MAX_IDENTIFIER_BYTES] if isinstance(value, str) else value

    record = sent.get("record") if isinstance(sent, dict) else None
    return {"event_type": short(sent, "event_type"), "record": {"id": short(record, "id")}}
