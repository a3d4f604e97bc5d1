"""Closing many subscriptions. One that cannot be closed holds up no other."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from meterline.base.clock import SECOND, Clock
from meterline.base.values import exact_json
from meterline.billing.statements.schema import Closed, Statement, Upcoming, UpcomingStatement
from meterline_cli.dates import iso_or_none
from meterline_cli.remote import BUSY, Failed, Remote, segment

_SECOND_TRY_AFTER = 2 * SECOND
_SAME_FOR_ALL = (0, 401, 403, 429)


@dataclass(frozen=True)
class NotClosed:
    subscription_id: str
    cause: str


@dataclass(frozen=True)
class HasMore:
    """A preview shows only as many statements as one reply holds."""

    subscription_id: str


Result = Statement | UpcomingStatement | HasMore


def subscriptions_of(remote: Remote, customer: str | None) -> list[str]:
    if customer is not None:
        # An unknown name is an error, and not a customer with nothing to close.
        customer = remote.get(f"/v1/customers/{segment(customer)}")["id"]
    return [each["id"] for each in remote.each("/v2/subscriptions", customer_id=customer)]


def close_each(
    clock: Clock, subscriptions: Sequence[str], close: Callable[[str], Iterator[Result]]
) -> Iterator[Result | NotClosed]:
    """Those that are not ready get one more try at the end, so they share one short wait."""
    waiting = list(dict.fromkeys(subscriptions))
    for is_last_try in (False, True):
        trying, waiting = waiting, []
        for subscription in trying:
            try:
                yield from close(subscription)
            except Failed as failed:
                if failed.status in _SAME_FOR_ALL:
                    raise
                if failed.status in BUSY and not is_last_try:
                    waiting.append(subscription)
                else:
                    yield NotClosed(subscription, str(failed))
        if waiting:
            clock.sleep(_SECOND_TRY_AFTER)


def closing(remote: Remote, until: int | None, waive: bool, subscription: str) -> Iterator[Statement]:
    path = f"/v1/subscriptions/{segment(subscription)}/close"
    body = exact_json.dumps(_options(until, waive)).encode()
    while True:
        closed = Closed.model_validate(remote.post(path, body, wait_if_busy=False))
        yield from closed.statements
        if not closed.has_more:
            return


def previewing(remote: Remote, until: int | None, waive: bool, subscription: str) -> Iterator[Result]:
    path = f"/v1/subscriptions/{segment(subscription)}/upcoming-statements"
    upcoming = Upcoming.model_validate(remote.get(path, **_options(until, waive)))
    yield from upcoming.statements
    if upcoming.has_more:
        yield HasMore(subscription)


def _options(until: int | None, waive: bool) -> dict[str, Any]:
    return {"until": iso_or_none(until), **({"waive_adjustments": True} if waive else {})}
