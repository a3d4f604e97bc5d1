"""What the stack has itself noticed of its stream."""

from meterline.base.clock import MINUTE, SECOND
from meterline.metering.rollup.heartbeat import Pulse
from meterline.metering.rollup.repairs import needs_audit
from meterline_cli.deployment import Deployment
from meterline_cli.doctor import Result, failed, not_checked, passed
from meterline_cli.doctor.triggers import log_of

_SCHEDULE_STOPPED = 30 * MINUTE
"""The same as the alarm's."""


def heartbeat(deployment: Deployment) -> Result:
    pulse, now = Pulse.read(deployment.store), deployment.clock.now()
    if not pulse.sent:
        return not_checked("none has been sent yet; run this again in ten minutes")
    if seconds := pulse.silent_seconds(now):
        fix = f"mend RollupTrigger, or what {log_of(deployment)} shows; the stream holds 24 hours"
        return failed(f"none has been counted for {seconds:,} s, so no period closes", fix)
    age = max(now - pulse.sent["written"], 0)
    if age > _SCHEDULE_STOPPED:
        fix = f"enable ClosingFunction's rule in EventBridge, or mend what {log_of(deployment)} shows"
        return failed(f"the schedule has sent none for {age // MINUTE:,} minutes", fix)
    if pulse.waiting:
        return not_checked("the last one is still on its way; run this again in a minute")
    return passed(f"the last one was sent {age // SECOND:,} s ago, and counted")


def losses(deployment: Deployment) -> Result:
    if needs_audit(deployment.store):
        return failed(
            "stream records may be lost, or the Usage table is new, so no period closes",
            f"run `meterline audit --repair --stack {deployment.name}`",
        )
    return passed("none is known")
