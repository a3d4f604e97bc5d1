"""Checks of the triggers that feed the background functions."""

from typing import Any

from meterline.base.clock import MINUTE
from meterline.base.values.instants import to_datetime
from meterline_cli.deployment import Deployment
from meterline_cli.doctor import Result, failed, not_checked, passed
from meterline_cli.local.template import template

MAX_LAG_SECONDS = 300
"""The same as the lag alarms'."""

_WINDOW_MINUTES = 15
_LIMITS = ("MaximumRetryAttempts", "MaximumRecordAgeInSeconds")


def every() -> list[str]:
    """The triggers' names in the template."""
    return [name for name, each in template().resources.items() if "EventSourceArn" in each]


def on_streams() -> list[str]:
    return [name for name in every() if _stream_table(name)]


def _stream_table(trigger: str) -> str | None:
    source: str = template().resources[trigger]["EventSourceArn"]["Fn::GetAtt"]
    resource, _, attribute = source.partition(".")
    return resource if attribute == "StreamArn" else None


def _function(deployment: Deployment, trigger: str) -> str:
    return deployment.physical_id(template().resources[trigger]["FunctionName"]["Ref"])


def mappings_of(deployment: Deployment, trigger: str) -> list[dict[str, Any]]:
    """Found by their function, so that one which was made again by hand counts too."""
    function = _function(deployment, trigger)
    reply = deployment.service("lambda").call("list_event_source_mappings", FunctionName=function)
    return list(reply["EventSourceMappings"])


def running(deployment: Deployment, trigger: str) -> Result:
    repair = f"then run `meterline audit --repair --stack {deployment.name}`"
    # Another deploy would not help: CloudFormation does not notice what has changed behind its back.
    create = f"make it again with `aws lambda create-event-source-mapping`, as the template has it; {repair}"
    mappings = mappings_of(deployment, trigger)
    if not mappings:
        return failed("it has been deleted", create)
    if table := _stream_table(trigger):
        stream = _live_stream(deployment, table)
        mappings = [each for each in mappings if each["EventSourceArn"] == stream]
        if not mappings:
            return failed(
                f"it reads a stream that {table} no longer writes", f"turn the stream on and {create}"
            )
    mapping = mappings[0]
    state, last = mapping["State"], mapping.get("LastProcessingResult", "")
    if state in ("Creating", "Enabling", "Updating"):
        return not_checked(f"it is still {state.lower()}; run this again in a minute")
    if state != "Enabled":
        enable = f"aws lambda update-event-source-mapping --uuid {mapping['UUID']} --enabled"
        return failed(f"it is {state.lower()}", f"{enable}; {repair}")
    if last.startswith("PROBLEM"):
        return failed(f"Lambda reports {last}", f"mend what {log_of(deployment)} shows; {repair}")
    if table and mapping.get("StartingPosition") == "LATEST":
        return failed("it was made to skip the records before it", f"delete it and {create}")
    if table and any(mapping.get(each, -1) != -1 for each in _LIMITS):
        lift = "--maximum-retry-attempts -1 --maximum-record-age-in-seconds -1"
        return failed(
            "it gives up on records that the stream still holds",
            f"aws lambda update-event-source-mapping --uuid {mapping['UUID']} {lift}",
        )
    return passed("it is enabled")


def _live_stream(deployment: Deployment, table: str) -> str | None:
    reply = deployment.service("dynamodb").call("describe_table", TableName=deployment.outputs[table])
    enabled = reply["Table"].get("StreamSpecification", {}).get("StreamEnabled")
    return str(reply["Table"]["LatestStreamArn"]) if enabled else None


def lag(deployment: Deployment, trigger: str) -> Result:
    function = _function(deployment, trigger)
    now = deployment.clock.now()
    points = deployment.service("cloudwatch").call(
        "get_metric_statistics",
        Namespace="AWS/Lambda",
        MetricName="IteratorAge",
        Dimensions=[{"Name": "FunctionName", "Value": function}],
        StartTime=to_datetime(now - _WINDOW_MINUTES * MINUTE),
        EndTime=to_datetime(now),
        Period=60,
        Statistics=["Maximum"],
    )["Datapoints"]
    if not points:
        return not_checked(
            f"CloudWatch has no figure for the last {_WINDOW_MINUTES} minutes, as when it is idle"
        )
    seconds = max(points, key=lambda point: point["Timestamp"])["Maximum"] / 1000
    detail = f"its last records were {seconds:,.1f} s old"
    if seconds > MAX_LAG_SECONDS:
        fix = (
            f"look for errors in {log_of(deployment)}, and at the throttle alarms; the stream holds 24 hours"
        )
        return failed(detail, fix)
    return passed(detail)


def log_of(deployment: Deployment) -> str:
    return f"the log group {deployment.outputs['LogGroup']}"
