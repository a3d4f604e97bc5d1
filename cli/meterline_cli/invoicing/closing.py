"""Closing many subscriptions. One that cannot be closed holds up no other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from meterline.base.clock import SECOND, Clock
from meterline.base.values import exact_json
from meterline.billing.statements.schema import Closed, Statement
from meterline_cli.dates import iso_or_none
from meterline_cli.remote import BUSY, Failed, Remote, segment

_SECOND_TRY_AFTER = 2 * SECOND
_SAME_FOR_ALL = (0, 401, 403, 429)


@dataclass(frozen=True)
class NotClosed:
    subscription_id: str
    cause: str


def subscriptions_of(remote: Remote, customer: str | None) -> list[str]:
    if customer is not None:
        # An unknown name is an error, and not a customer with nothing to close.
        customer = remote.get(f"/v1/customers/{segment(customer)}")["id"]
    return [each["id"] for each in remote.each("/v2/subscriptions", customer_id=customer)]


def close_each(
    remote: Remote, clock: Clock, subscriptions: Sequence[str], until: int | None
) -> Iterator[Statement | NotClosed]:
    """Those that are not ready get one more try at the end, so they share one short wait."""
    waiting = list(dict.fromkeys(subscriptions))
    for is_last_try in (False, True):
        trying, waiting = waiting, []
        for subscription in trying:
            try:
                yield from _close(remote, subscription, until)
            except Failed as failed:
                if failed.status in _SAME_FOR_ALL:
                    raise
                if failed.status in BUSY and not is_last_try:
                    waiting.append(subscription)
                else:
                    yield NotClosed(subscription, str(failed))
        if waiting:
            clock.sleep(_SECOND_TRY_AFTER)


def _close(remote: Remote, subscription: str, until: int | None) -> Iterator[Statement]:
    path = f"/v1/subscriptions/{segment(subscription)}/close"
    body = exact_json.dumps({"until": iso_or_none(until)}).encode()
    while True:
        closed = Closed.model_validate(remote.post(path, body, wait_if_busy=False))
        yield from closed.statements
        if not closed.has_more:
            return
