"""Holding each handler to its policy in the template, on every storage call that it makes in-process."""

import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

from meterline.base.storage import Check, Delete, Put
from meterline_cli.local.invoke import invoke
from meterline_cli.local.template import template

_TESTS = str(Path(__file__).parents[1])
_WRITES = {Put: "PutItem", Delete: "DeleteItem", Check: "ConditionCheckItem"}


@cache
def _granted(function_name):
    (name,) = (name for name, each in template().functions.items() if each.name == function_name)
    statements = [
        each for policy in template().resources[name].get("Policies", ()) for each in policy["Statement"]
    ]
    granted = defaultdict(list)
    for each in statements:
        keys = each.get("Condition", {}).get("ForAllValues:StringLike", {}).get("dynamodb:LeadingKeys", ["*"])
        for action in each["Action"]:
            granted[action, *each["Resource"].values()] += [pattern.removesuffix("*") for pattern in keys]
    return granted


def _running_function(frame):
    """None if a test or the local stack itself made the call."""
    while frame and not frame.f_code.co_filename.startswith(_TESTS):
        if frame.f_code is invoke.__code__:
            return frame.f_locals["function"].name
        if frame.f_globals["__name__"].startswith("functions."):
            return frame.f_globals["__name__"].split(".")[1]
        if frame.f_globals["__name__"].endswith("local.queue"):
            return None
        frame = frame.f_back
    return None


def _needed(call, subject):
    if call == "query":
        return [("Query", subject.table, subject.index, subject.partition)]
    if call in ("get", "get_many"):
        keys = [subject] if call == "get" else subject
        return [("GetItem" if call == "get" else "BatchGetItem", key.table, False, key.pk) for key in keys]
    writes = subject if call == "transact" else [subject]
    return [
        (_WRITES.get(type(write), "UpdateItem"), write.key.table, False, write.key.pk) for write in writes
    ]


def assert_permitted(call, subject):
    if function := _running_function(sys._getframe(2)):
        for action, table, index, pk in _needed(call, subject):
            arn = f"{template().table_ids[table]}.Arn"
            wanted = (f"dynamodb:{action}", f"${{{arn}}}/index/AcrossCustomers" if index else arn)
            if not pk.startswith(tuple(_granted(function).get(wanted, ()))):
                pytest.fail(f"The template does not grant {function} {wanted}")
