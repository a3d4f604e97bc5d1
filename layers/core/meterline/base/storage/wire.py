"""Items and writes in the shapes of DynamoDB's API."""

import base64
from collections.abc import Mapping
from typing import Any

from meterline.base.storage.items import Condition, Item, Key, Put, Update, Write

Wire = dict[str, Any]


def _value(value: str | int | bytes | None) -> Wire:
    if isinstance(value, str):
        return {"S": value}
    return {"B": base64.b64encode(value).decode()} if isinstance(value, bytes) else {"N": str(value)}


def encode(item: Item) -> Wire:
    return {name: {"S": value} if type(value) is str else _value(value) for name, value in item.items()}


def decode(wire: Mapping[str, Any]) -> Item:
    return {name: value["S"] if "S" in value else _decoded(value) for name, value in wire.items()}


def _decoded(value: Mapping[str, Any]) -> int | bytes:
    if "N" in value:
        return int(value["N"])
    # A reply that botocore has parsed itself, as it does every error, has its base64 undone already.
    return value["B"] if isinstance(value["B"], bytes) else base64.b64decode(value["B"])


def key_of(key: Key) -> Wire:
    return {"pk": {"S": key.pk}, "sk": {"S": key.sk}}


class _Expressions:
    """Collects placeholders, so that no name or value is ever spliced into an expression."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._values: dict[str | int | None, str] = {}

    def name(self, attribute: str) -> str:
        return self._names.setdefault(attribute, f"#n{len(self._names)}")

    def value(self, value: str | int | None) -> str:
        return self._values.setdefault(value, f":v{len(self._values)}")

    def parameters(self, condition: Condition) -> Wire:
        # AND binds more tightly than OR, so no brackets are needed.
        text = " OR ".join(
            " AND ".join(
                f"attribute_not_exists({self.name(attribute)})"
                if test == "absent"
                else f"{self.name(attribute)} {test} {self.value(value)}"
                for attribute, test, value in alternative
            )
            for alternative in condition
        )
        parameters = {
            "ConditionExpression": text,
            "ExpressionAttributeNames": {mark: name for name, mark in self._names.items()},
            "ExpressionAttributeValues": {mark: _value(value) for value, mark in self._values.items()},
        }
        return {name: value for name, value in parameters.items() if value}


def write_parameters(write: Write, table: str) -> Wire:
    target = {"Item": encode(write.item)} if isinstance(write, Put) else {"Key": key_of(write.key)}
    return {"TableName": table, **target, **_Expressions().parameters(write.condition)}


def update_parameters(update: Update, table: str) -> Wire:
    marks = _Expressions()
    attributes = {**update.attributes, "format": 1}
    settings = ", ".join(f"{marks.name(name)} = {marks.value(value)}" for name, value in attributes.items())
    removals = f" REMOVE {', '.join(map(marks.name, update.dropped))}" if update.dropped else ""
    return {
        "TableName": table,
        "Key": key_of(update.key),
        "UpdateExpression": f"SET {settings} ADD {marks.name(update.counter)} {marks.value(1)}{removals}",
        **marks.parameters(update.condition),
    }
