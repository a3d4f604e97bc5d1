"""The part of DynamoDB's expression language that the engine writes. Anything else fails the test."""

import operator
import re

_COMPARISONS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt}
_UPDATE = re.compile(r"SET (.+) ADD (#\w+) (:\w+)(?: REMOVE (.+))?")


def holds(request, item):
    if "ConditionExpression" not in request:
        return True
    return any(
        all(_passes(clause, request, item or {}) for clause in alternative.split(" AND "))
        for alternative in request["ConditionExpression"].split(" OR ")
    )


def _passes(clause, request, item):
    names = request["ExpressionAttributeNames"]
    if absent := re.fullmatch(r"attribute_not_exists\((#\w+)\)", clause):
        return names[absent[1]] not in item
    name, comparison, value = clause.split(" ")
    stored, given = item.get(names[name]), request["ExpressionAttributeValues"][value]
    if not stored or stored.keys() != given.keys():
        return comparison == "<>"
    return _COMPARISONS[comparison](_plain(stored), _plain(given))


def _plain(value):
    return int(value["N"]) if "N" in value else value.get("S", value.get("B"))


def updated(request, item):
    names, values = request["ExpressionAttributeNames"], request["ExpressionAttributeValues"]
    settings, counter, step, removals = _UPDATE.fullmatch(request["UpdateExpression"]).groups()
    item = {**(item or {}), **request["Key"]}
    for setting in settings.split(", "):
        name, value = setting.split(" = ")
        item[names[name]] = values[value]
    item[names[counter]] = {"N": str(_plain(item.get(names[counter], {"N": 0})) + _plain(values[step]))}
    for name in removals.split(", ") if removals else ():
        item.pop(names[name], None)
    return item


def key_range(request):
    """The partition, and the lowest and highest sort key."""
    assert re.fullmatch(
        r"(pk|ix) = :partition( AND sk BETWEEN :low AND :high)?", request["KeyConditionExpression"]
    )
    values = {name: value["S"] for name, value in request["ExpressionAttributeValues"].items()}
    return values[":partition"], values.get(":low", ""), values.get(":high", "\U0010ffff" * 300)
