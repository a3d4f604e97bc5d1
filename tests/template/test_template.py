"""Settings that matter on AWS and that no emulator here acts on."""

import pytest

from meterline.base.clock import SECOND
from meterline.base.runtime import RESERVE
from meterline.base.storage import dynamodb
from meterline.metering.series import kept_folds
from meterline_cli.local.gateway import HttpRequest
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template

RESOURCES = template().resources


def statements(function):
    return [each for policy in RESOURCES[function].get("Policies", ()) for each in policy["Statement"]]


@pytest.mark.parametrize("table", ["EventsTable", "ControlTable"])
def test_the_tables_that_hold_truth_are_kept_and_recoverable(table):
    resource = template().source["Resources"][table]
    assert (resource["DeletionPolicy"], resource["UpdateReplacePolicy"]) == ("RetainExceptOnCreate", "Retain")
    assert RESOURCES[table]["PointInTimeRecoverySpecification"] == {"PointInTimeRecoveryEnabled": True}


def test_every_stream_starts_at_its_oldest_record_and_reports_failures():
    mappings = list(template().mappings("StreamArn"))
    assert mappings
    for _, mapping in mappings:
        assert mapping["StartingPosition"] == "TRIM_HORIZON"
        assert mapping["FunctionResponseTypes"] == ["ReportBatchItemFailures"]


def test_every_trigger_tries_a_record_for_as_long_as_the_stream_keeps_it():
    for _, mapping in template().mappings("StreamArn"):
        assert (mapping["MaximumRetryAttempts"], mapping["MaximumRecordAgeInSeconds"]) == (-1, -1)


def test_records_that_lambda_gives_up_on_go_to_s3():
    mapping = RESOURCES["RollupTrigger"]
    assert mapping["DestinationConfig"]["OnFailure"]["Destination"] == {"Fn::GetAtt": "FailedBatches.Arn"}
    assert mapping["BisectBatchOnFunctionError"]
    assert any("s3:PutObject" in each["Action"] for each in statements("RollupFunction"))


def test_the_usage_plan_goes_by_the_authorizer():
    assert RESOURCES["Api"]["ApiKeySourceType"] == "AUTHORIZER"
    assert RESOURCES["Api"]["Auth"]["ApiKeyRequired"]
    assert (template().default("RateLimit"), template().default("BurstLimit")) == (50, 100)


def test_a_storage_call_that_starts_in_time_ends_inside_the_gateways_timeout():
    config = dynamodb.CONFIG
    assert config.retries["total_max_attempts"] == 1
    assert (config.connect_timeout + config.read_timeout) * SECOND < RESERVE
    assert max(each.function.timeout for each in template().endpoints) < 29


def test_no_policy_has_a_wildcard_action_or_may_scan():
    actions = {
        action for name in template().functions for each in statements(name) for action in each["Action"]
    }
    assert [action for action in actions if "*" in action or "Scan" in action] == []


def test_every_alarm_notifies_the_topic():
    alarms = {each["MetricName"]: each for each in RESOURCES.values() if "MetricName" in each}
    assert {"IteratorAge", "RecordsFailed", "5XXError", "WriteThrottleEvents", "Throttles"} <= alarms.keys()
    assert all(each["AlarmActions"] == [{"Ref": "Alarms"}] for each in alarms.values())


@pytest.mark.parametrize("function", ["SimulateFunction", "PricingFunction", "UsageFunction"])
def test_a_function_that_only_reads_can_write_nothing_but_saved_folds(function):
    only_folds = {"ForAllValues:StringLike": {"dynamodb:LeadingKeys": [f"{kept_folds.KIND}*"]}}
    others = (each for each in statements(function) if each.get("Condition") != only_folds)
    actions = {action for each in others for action in each["Action"]}
    assert actions <= {"dynamodb:GetItem", "dynamodb:BatchGetItem", "dynamodb:Query"}


def test_webhooks_have_a_dead_letter_queue_and_no_loopback_by_default():
    queue = RESOURCES["DeliveryQueue"]
    assert queue["RedrivePolicy"]["deadLetterTargetArn"] == {"Fn::GetAtt": "DeadLetters.Arn"}
    assert queue["VisibilityTimeout"] >= 6 * template().functions["WebhooksFunction"].timeout
    assert template().default("AllowLoopbackWebhooks") == "false"


@pytest.mark.parametrize("function", ["WebhooksFunction", "BackfillFunction"])
def test_lambda_does_not_end_the_chain_of_a_function_that_wakes_itself(function):
    assert RESOURCES[function].get("RecursiveLoop") == "Allow"


def test_webhooks_leave_most_of_a_new_accounts_concurrency_of_10():
    cap = RESOURCES["WebhooksTrigger"]["ScalingConfig"]["MaximumConcurrency"]
    assert cap == {"Ref": "WebhookConcurrency"}
    assert template().default("WebhookConcurrency") <= 10 // 4
    assert [name for name, each in RESOURCES.items() if "ReservedConcurrentExecutions" in each] == []


def test_an_update_of_the_api_keeps_its_key_source_and_its_routes():
    api = RESOURCES["Api"]
    assert api["DefinitionBody"]["x-amazon-apigateway-api-key-source"] == "AUTHORIZER"
    assert api["MergeDefinitions"]
    assert api["DefinitionBody"]["paths"]


@pytest.mark.parametrize("path", ["/", "/{proxy+}"])
@pytest.mark.parametrize("method", ["GET", "POST", "OPTIONS"])
def test_a_request_that_matches_no_route_reaches_a_function_that_answers_404(local, path, method):
    route = RESOURCES["Api"]["DefinitionBody"]["paths"][path]["x-amazon-apigateway-any-method"]
    assert "${MetaFunction.Arn}" in route["x-amazon-apigateway-integration"]["uri"]["Fn::Sub"]
    _, event = local.stack.gateway.proxy_event(HttpRequest("GET", "/health"), {})
    reply = invoke(
        template().functions["MetaFunction"],
        {**event, "resource": path, "httpMethod": method},
        local.stack.runtime,
    )
    assert reply["statusCode"] == 404
    assert "no such route" in reply["body"]


def alarms_on(metric):
    found = (each for each in RESOURCES.values() if each.get("MetricName") == metric)
    return {
        tuple(
            one["Value"]["Ref"] if "Ref" in one["Value"] else one["Value"] for one in each["Dimensions"]
        ): each
        for each in found
    }


def test_every_function_that_no_request_waits_for_has_an_alarm_for_its_errors():
    background = [*template().scheduled, *(each for each, _ in template().mappings("Arn"))]
    background += [each.function for each in template().triggers]
    assert {template().functions[name] for (name,) in alarms_on("Errors")} == set(background)


def test_every_stream_has_an_alarm_for_its_lag():
    watched = {template().functions[name] for (name,) in alarms_on("IteratorAge")}
    assert watched == {each.function for each in template().triggers}


def test_every_table_and_index_has_an_alarm_for_throttles():
    tables = template().table_ids.values()
    indexes = {
        (name, each["IndexName"])
        for name in tables
        for each in RESOURCES[name].get("GlobalSecondaryIndexes", ())
    }
    assert alarms_on("WriteThrottleEvents").keys() == {(name,) for name in tables} | indexes


def test_a_schedule_that_publishes_nothing_raises_an_alarm():
    alarm = alarms_on("Invocations")["ClosingFunction",]
    assert (alarm["ComparisonOperator"], alarm["TreatMissingData"]) == ("LessThanThreshold", "breaching")
    assert alarms_on("SecondsUncounted")
    assert alarms_on("RecordsLost")
    assert alarms_on("WorkOverdue")
