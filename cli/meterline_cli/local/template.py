"""Reading `template.yaml`."""

import importlib.util
import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import yaml

from meterline.base.storage import Table

_PACKAGE = Path(__file__).parents[1]
ROOT = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parents[1]
"""Holds the template and the handlers: a folder in the wheel, or else the checkout."""


@dataclass(frozen=True)
class Function:
    name: str
    folder: Path
    timeout: int

    @cached_property
    def handler(self) -> Callable[[Any, Any], Any]:
        spec = importlib.util.spec_from_file_location(f"functions.{self.name}.app", self.folder / "app.py")
        assert spec
        assert spec.loader
        module = importlib.util.module_from_spec(spec)
        sys.modules[spec.name] = module  # pydantic looks up the module that a model is used in
        spec.loader.exec_module(module)
        handler: Callable[[Any, Any], Any] = module.handler
        return handler


@dataclass(frozen=True)
class Endpoint:
    method: str
    path: str
    public: bool
    function: Function


@dataclass(frozen=True)
class Trigger:
    table: Table
    batch_size: int
    patterns: list[dict[str, Any]]
    function: Function


class _Loader(getattr(yaml, "CSafeLoader", yaml.SafeLoader)):  # type: ignore[misc]
    pass


def _intrinsic(loader: _Loader, tag: str, node: yaml.Node) -> dict[str, Any]:
    value = loader.construct_sequence(node, deep=True) if isinstance(node, yaml.SequenceNode) else node.value
    return {tag if tag == "Ref" else f"Fn::{tag}": value}


_Loader.add_multi_constructor("!", _intrinsic)


class Template:
    def __init__(self, root: Path) -> None:
        self.source = yaml.load((root / "template.yaml").read_text(encoding="utf-8"), _Loader)
        self.resources = {name: each.get("Properties", {}) for name, each in self.source["Resources"].items()}
        shared = self.source["Globals"]["Function"]
        self.functions = {
            name: Function(Path(each["CodeUri"]).name, root / each["CodeUri"], {**shared, **each}["Timeout"])
            for name, each in self.resources.items()
            if "CodeUri" in each
        }
        variables = shared["Environment"]["Variables"]
        self.table_ids: dict[Table, str] = {table: variables[f"{table.name}_TABLE"]["Ref"] for table in Table}

    def default(self, parameter: str) -> Any:
        return self.source["Parameters"][parameter]["Default"]

    def mappings(self, source: str) -> Iterator[tuple[Function, dict[str, Any]]]:
        """The event source mappings that read this attribute of a resource."""
        for each in self.resources.values():
            if each.get("EventSourceArn", {}).get("Fn::GetAtt", "").endswith(f".{source}"):
                yield self.functions[each["FunctionName"]["Ref"]], each

    @property
    def endpoints(self) -> list[Endpoint]:
        routes = (
            (function, event["Properties"])
            for name, function in self.functions.items()
            for event in self.resources[name].get("Events", {}).values()
            if event["Type"] == "Api"
        )
        return [
            Endpoint(
                each["Method"].upper(),
                each["Path"],
                each.get("Auth", {}).get("Authorizer") == "NONE",
                function,
            )
            for function, each in routes
        ]

    @property
    def triggers(self) -> list[Trigger]:
        tables = {name: table for table, name in self.table_ids.items()}
        return [
            Trigger(
                tables[_target(each["EventSourceArn"])],
                each["BatchSize"],
                [json.loads(one["Pattern"]) for one in each.get("FilterCriteria", {}).get("Filters", ())],
                function,
            )
            for function, each in self.mappings("StreamArn")
        ]

    @property
    def scheduled(self) -> list[Function]:
        return [
            function
            for name, function in self.functions.items()
            if any(event["Type"] == "Schedule" for event in self.resources[name].get("Events", {}).values())
        ]

    @property
    def streams(self) -> set[Table]:
        return {trigger.table for trigger in self.triggers}

    @property
    def authorizer(self) -> Function:
        auth = self.resources["Api"]["Auth"]
        return self.functions[_target(auth["Authorizers"][auth["DefaultAuthorizer"]]["FunctionArn"])]

    def create_table_parameters(self, table: Table) -> dict[str, Any]:
        properties = self.resources[self.table_ids[table]]
        kept = ("BillingMode", "AttributeDefinitions", "KeySchema", "GlobalSecondaryIndexes")
        parameters = {name: properties[name] for name in kept if name in properties}
        if stream := properties.get("StreamSpecification"):
            parameters["StreamSpecification"] = {**stream, "StreamEnabled": True}
        return parameters


def _target(attribute: dict[str, str]) -> str:
    return attribute["Fn::GetAtt"].partition(".")[0]


@cache
def template() -> Template:
    return Template(ROOT)
