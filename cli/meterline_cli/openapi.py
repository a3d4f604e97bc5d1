"""Generating the OpenAPI file from the handlers' routes and models. `make openapi` runs this."""

import json
import re
from http import HTTPStatus
from typing import Any, get_args, get_origin

from pydantic import BaseModel, TypeAdapter
from pydantic.json_schema import JsonSchemaMode

from meterline.base.auth import ANY_SCOPE
from meterline.base.http.api import Api, Route
from meterline.base.http.filters import Filters
from meterline.base.http.replies import CsvPage, Encoded, ErrorReply, Reply
from meterline.base.storage import Planned
from meterline.base.values.changes import Changes
from meterline.base.webhooks.outbox import MessageType
from meterline.billing.credits.schema import BalanceSummary
from meterline.billing.limits.schema import LimitReached
from meterline.billing.rating.calculations import CalculationReply
from meterline.billing.statements.schema import Statement
from meterline.metering.aggregators import AggregatorReply
from meterline.metering.thresholds.schema import ThresholdCrossed
from meterline_cli.local.template import ROOT, template
from meterline_cli.schema_text import described, meaning, with_descriptions

PATH = ROOT / "functions/meta/openapi.json"
_REF = "#/components/schemas/{model}"

_NOUNS = {
    "limits": "Limits",
    "credits": "Credits",
    "spend": "Credits",
    "statements": "Statements",
    "close": "Statements",
    "usage": "Usage",
    "price-configurations": "Price configurations",
    "prices": "Prices",
    "simulate-prices": "Prices",
    "subscriptions": "Subscriptions",
    "currencies": "Prices",
    "events": "Events",
    "event-types": "Events",
    "deletions": "Events",
    "aggregators": "Aggregators",
    "customers": "Customers",
    "products": "Products",
    "plans": "Plans",
    "webhooks": "Webhooks",
}
"""A route's tag is that of the first of these which its path holds."""

_MESSAGES: dict[MessageType, type[BaseModel]] = {
    "aggregator.threshold_crossed": ThresholdCrossed,
    "aggregator.updated": AggregatorReply,
    "event.price_calculated": CalculationReply,
    "statement.closed": Statement,
    "credit.low_balance": BalanceSummary,
    "credit.balance_at_zero": BalanceSummary,
    "limit.reached": LimitReached,
}

_TEXT = {"schema": {"type": "string"}}
_CSV_PAGE: dict[str, Any] = {
    "content": {"text/csv": _TEXT},
    "headers": {
        "Next-Cursor": {"description": "Pass it as `cursor` for the next page. The last has none.", **_TEXT}
    },
}


def routes() -> list[tuple[str, Route]]:
    """Every route, with the name of its function."""
    return [
        (function.name, route)
        for function in template().functions.values()
        if isinstance(function.handler, Api)
        for route in function.handler.routes
    ]


def document() -> str:
    wanted: list[tuple[str, JsonSchemaMode, TypeAdapter[Any]]] = [
        ("error", "validation", TypeAdapter(ErrorReply))
    ]
    for _, route in routes():
        for part in ("body", "return"):
            hint = route.hints.get(part)
            model = get_args(hint)[0] if get_origin(hint) in (Changes, Encoded, Planned) else hint
            if model not in (None, type(None), Reply, CsvPage):
                wanted.append((f"{route.function.__name__} {part}", "validation", TypeAdapter(model)))
        for status, reply in route.other_replies.items():
            wanted.append((f"{route.function.__name__} {status}", "validation", TypeAdapter(reply)))
    wanted += [(name, "validation", TypeAdapter(data)) for name, data in _MESSAGES.items()]
    found, shared = TypeAdapter.json_schemas(wanted, ref_template=_REF)
    schemas = {name: schema for (name, _), schema in found.items()}
    models = {name: with_descriptions(each) for name, each in shared["$defs"].items()}
    paths: dict[str, dict[str, Any]] = {}
    for _, route in routes():
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas, models)
    failure = {"description": "An error", "content": _json(schemas["error"])}
    whole = {
        "openapi": "3.1.0",
        "info": {"title": "Meterline", "version": "1"},
        "servers": [{"url": "."}],
        "security": [{"bearer": []}, {"basic": []}],
        "paths": paths,
        "webhooks": {name: _webhook(name, schemas[name]) for name in get_args(MessageType)},
        "components": {
            "schemas": models,
            "responses": {"Error": failure},
            "securitySchemes": {name: {"type": "http", "scheme": name} for name in ("bearer", "basic")},
        },
    }
    return json.dumps(whole, indent=1) + "\n"


def _json(schema: dict[str, Any]) -> dict[str, Any]:
    return {"application/json": {"schema": schema}}


def _operation(route: Route, schemas: dict[str, Any], models: dict[str, Any]) -> dict[str, Any]:
    name = route.function.__name__
    reply = schemas.get(f"{name} return")
    success = _CSV_PAGE if route.hints["return"] is CsvPage else {"content": _json(reply)} if reply else {}
    operation: dict[str, Any] = {
        "operationId": name,
        "summary": route.function.__doc__,
        "tags": [_noun(route.path)],
        **({"description": _needs(route)} if route.scope else {"security": []}),
        "parameters": _parameters(route),
        "responses": {
            str(route.status): {"description": "Success", **success},
            **{
                str(status): {
                    "description": HTTPStatus(status).phrase,
                    "content": _json(schemas[f"{name} {status}"]),
                }
                for status in route.other_replies
            },
            "default": {"$ref": "#/components/responses/Error"},
        },
    }
    if body := schemas.get(f"{name} body"):
        if get_origin(route.hints["body"]) is Changes:
            title = name.title().replace("_", "") + "Body"
            body = {**models[body["$ref"].rpartition("/")[2]], "required": [], "title": title}
        operation["requestBody"] = {"required": not route.body_is_optional, "content": _json(body)}
    return operation


def _noun(path: str) -> str:
    return next((noun for word, noun in _NOUNS.items() if word in path.split("/")), "Service")


def _webhook(name: str, data: dict[str, Any]) -> dict[str, Any]:
    fields = {"event_type": {"type": "string", "const": name}, "data": data}
    body = with_descriptions({"type": "object", "properties": fields, "required": list(fields)})
    return {
        "post": {
            "summary": f"The message `{name}`, signed by the Standard Webhooks scheme.",
            "security": [],
            "requestBody": {"required": True, "content": _json(body)},
            "responses": {"2XX": {"description": "It is not sent again."}},
        }
    }


def _needs(route: Route) -> str:
    return "Takes a key of any scope." if route.scope == ANY_SCOPE else f"Needs the `{route.scope}` scope."


def _parameters(route: Route) -> list[dict[str, Any]]:
    parameters = [
        _parameter(name, "path", {"type": "string"}, meaning(name), True)
        for name in re.findall(r"{(\w+)}", route.path)
    ]
    if route.idempotent:
        text = "The reply is replayed for 24 hours to the same request with this key."
        parameters.append(_parameter("Idempotency-Key", "header", {"type": "string", "maxLength": 256}, text))
    if not (model := route.hints.get("query")):
        return parameters
    query = model.model_json_schema()
    for name, schema in (query.get("properties", {}) | _filters(model)).items():
        # A parameter is left out rather than null.
        kinds = [kind for kind in schema.get("anyOf", [schema]) if kind.get("type") != "null"]
        given = kinds[0] if len(kinds) == 1 else {"anyOf": kinds}
        parameters.append(
            _parameter(name, "query", given, meaning(name, model), name in query.get("required", ()))
        )
    return parameters


def _filters(model: type[BaseModel]) -> dict[str, Any]:
    if not issubclass(model, Filters):
        return {}
    names = [
        *(["search"] if model.searched else []),
        *model.filterable,
        *(f"{field}__{operator}" for field, kind in model.filterable.items() for operator in kind.operators),
    ]
    return {name: {"type": "string"} for name in names if name not in model.model_fields}


def _parameter(
    name: str, place: str, schema: dict[str, Any], text: str, required: bool = False
) -> dict[str, Any]:
    text = (schema := described(schema, text)).pop("description")
    return {"name": name, "in": place, "description": text, "required": required, "schema": schema}


if __name__ == "__main__":
    PATH.write_text(document(), encoding="utf-8")
