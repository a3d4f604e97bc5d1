"""The checks, in order. One that fails or cannot be made does not stop the others."""

from functools import partial

import httpx

from meterline_cli.deployment import Deployment
from meterline_cli.doctor import (
    AWS_TROUBLE,
    Report,
    Status,
    counting,
    not_checked,
    result_of,
    routes,
    settings,
    triggers,
)
from meterline_cli.doctor.round_trip import RoundTrip
from meterline_cli.doctor.temporary_key import TemporaryKey

_UNKNOWN_ROUTES = {"Unknown route": None, "Unknown route with Authorization": "not-a-key"}
_ROUND_TRIP = "Round trip"
_DELETE = "DELETE with a body"


def run(deployment: Deployment, http: httpx.Client, patience: int, report: Report) -> None:
    report("Concurrency", result_of(partial(settings.concurrency, deployment)))
    report("API key source", result_of(partial(settings.key_source, deployment)))
    for trigger in triggers.every():
        report(trigger, result_of(partial(triggers.running, deployment, trigger)))
    health = routes.health(http)
    report("API", health)
    if health.status is Status.PASSED:
        for name, key in _UNKNOWN_ROUTES.items():
            report(name, routes.unknown_route(http, key))
        _with_a_key(deployment, http, patience, report)
    else:
        for name in (*_UNKNOWN_ROUTES, _ROUND_TRIP, _DELETE):
            report(name, not_checked("the API does not answer"))
    report("Heartbeat", result_of(partial(counting.heartbeat, deployment)))
    report("Lost records", result_of(partial(counting.losses, deployment)))
    for trigger in triggers.on_streams():
        report(f"{trigger} lag", result_of(partial(triggers.lag, deployment, trigger)))


def _with_a_key(deployment: Deployment, http: httpx.Client, patience: int, report: Report) -> None:
    key = TemporaryKey(deployment)
    try:
        trip = RoundTrip(deployment, http, key.create(), patience)
    except AWS_TROUBLE as error:
        for name in (_ROUND_TRIP, _DELETE):
            report(name, not_checked(f"no key could be made: {error}"))
    else:
        report(_ROUND_TRIP, trip.count())
        report(_DELETE, trip.delete())
    finally:
        if key.may_exist:
            report("Temporary key", key.revoke())
