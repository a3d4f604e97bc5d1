"""`Idempotency-Key` on the routes that change something.

Where the change is one transaction, the reply is stored in it, so no crash can leave one without the other.
Powertools' idempotency utility stores it afterwards, which leaves that gap.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

from meterline.base.clock import DAY, SECOND
from meterline.base.errors import ApiError, Conflict, Invalid, Unavailable
from meterline.base.storage import (
    EXPIRES,
    ConditionFailed,
    Documents,
    Planned,
    Store,
    Stored,
    Write,
    commit,
    put,
)
from meterline.base.values.fields import Model
from meterline.base.values.ids import fingerprint

REPLAY = DAY
IN_FLIGHT = 30 * SECOND
"""Longer than a function lives, so a claim that is this old was abandoned."""


class KeyReused(ApiError):
    status = 417


class _Claim(Model):
    request: str
    until: int
    reply: str | None = None
    status: int = 201


_CLAIMS = Documents("idempotency key", _Claim)
_BUSY = "A request with this Idempotency-Key is still in flight; wait, and send it again"


class _Step(Model):
    until: int
    result: str


_STEPS = Documents("idempotent step", _Step)


def step_once(store: Store, retry_key: str | None, name: str, plan: Callable[[], Planned[str]]) -> str:
    """For a route that commits before its reply is stored: a retry gets each step's first result."""
    if retry_key is None:
        return commit(store, plan)

    def unless_taken() -> Planned[str]:
        known, now = _STEPS.find(store, retry_key, name), store.clock.now()
        if known and known.value.until > now:
            return Planned([], known.value.result)
        writes, result = plan()
        step, expiry = _Step(until=now + REPLAY, result=result), {EXPIRES: (now + REPLAY) // SECOND}
        noted = put(_STEPS.key(retry_key, name), step, known.version if known else None, **expiry)
        return Planned([*writes, noted], result)

    return commit(store, unless_taken)


def once(
    store: Store,
    workspace: str,
    key: str,
    scope: Sequence[str],
    request: str,
    plan: Callable[[], Planned[tuple[int, str]]],
) -> tuple[int, str]:
    """The status and body of the reply: the stored ones, or else those of committing `plan` now."""
    if len(key) > 256:
        raise Invalid("Idempotency-Key", "is longer than 256 characters; shorten it")
    owner, now, digest = fingerprint(workspace, key, *scope), store.clock.now(), fingerprint(request)
    known = _CLAIMS.find(store, owner, "claim")
    if known and known.value.until > now:
        if known.value.request != digest:
            raise KeyReused("This Idempotency-Key was used for another request; use a new key")
        if known.value.reply is None:
            raise Conflict(_BUSY)
        return known.value.status, known.value.reply
    expiry = {EXPIRES: (now + REPLAY) // SECOND}
    claim = _Claim(request=digest, until=now + IN_FLIGHT)
    claiming = put(_CLAIMS.key(owner, "claim"), claim, known.version if known else None, **expiry)
    try:
        store.write(claiming)
    except ConditionFailed:
        raise Conflict(_BUSY) from None
    held = Stored(claiming.key, claim, claiming.attributes["version"])

    planned: Planned[tuple[int, str]] | None = None

    def plan_with_reply() -> tuple[list[Write], tuple[int, str]]:
        nonlocal planned
        # A plan without writes has done its work by itself. Run again, it would find nothing left to do.
        if planned is None or planned.writes:
            planned = plan()
        writes, (status, reply) = planned
        done = _Claim(request=digest, until=now + REPLAY, reply=reply, status=status)
        return [*writes, held.replace(done, **expiry)], (status, reply)

    try:
        return commit(store, plan_with_reply)
    except ApiError:
        with suppress(ConditionFailed, Unavailable):
            store.write(held.delete())
        raise
