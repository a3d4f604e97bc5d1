"""The optional custom domain."""

import re

import pytest

from meterline_cli.local.template import template

SOURCE, RESOURCES = template().source, template().resources


def given(parameter):
    return {"Fn::Not": [{"Fn::Equals": [{"Ref": parameter}, ""]}]}


def test_there_is_no_domain_unless_one_is_named():
    assert template().default("DomainName") == template().default("CertificateArn") == ""
    assert SOURCE["Conditions"]["HasDomain"] == given("DomainName")
    parts = [
        each for part in ("Resources", "Outputs") for name, each in SOURCE[part].items() if "Domain" in name
    ]
    assert [each.get("Condition") for each in parts] == ["HasDomain"] * 4


def test_the_domain_serves_the_stage_without_a_path():
    assert RESOURCES["DomainMapping"] == {
        "DomainName": {"Ref": "Domain"},
        "RestApiId": {"Ref": "Api"},
        "Stage": {"Ref": "Api.Stage"},  # by reference, so that the stage exists first
    }
    assert SOURCE["Outputs"]["DomainUrl"]["Value"] == {"Fn::Sub": "https://${DomainName}"}


def test_the_domain_is_regional_as_the_api_is():
    domain = RESOURCES["Domain"]
    assert domain["EndpointConfiguration"]["Types"] == [RESOURCES["Api"]["EndpointConfiguration"]["Type"]]
    assert domain["RegionalCertificateArn"] == {"Ref": "CertificateArn"}


@pytest.mark.parametrize(
    ("one", "other"), [("DomainName", "CertificateArn"), ("CertificateArn", "DomainName")]
)
def test_the_name_and_the_certificate_need_each_other(one, other):
    (rule,) = (each for each in SOURCE["Rules"].values() if each["RuleCondition"] == given(one))
    assert [each["Assert"] for each in rule["Assertions"]] == [given(other)]


@pytest.mark.parametrize(
    ("parameter", "value", "allowed"),
    [
        ("DomainName", "", True),
        ("DomainName", "meter.eu-1.example.com", True),
        ("DomainName", "https://meter.example.com", False),
        ("DomainName", "meter.example.com/live", False),
        ("DomainName", "Meter.example.com", False),
        ("CertificateArn", "", True),
        ("CertificateArn", "arn:aws:acm:eu-west-1:123456789012:certificate/0a1b-2c", True),
        ("CertificateArn", "0a1b-2c", False),
    ],
)
def test_a_url_or_a_bare_id_is_refused_before_anything_is_deployed(parameter, value, allowed):
    assert bool(re.fullmatch(SOURCE["Parameters"][parameter]["AllowedPattern"], value)) is allowed
