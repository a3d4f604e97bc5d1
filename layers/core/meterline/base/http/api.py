"""Routes on Powertools' resolver.

A route is a function of a `Request`, and optionally of a `body` and a `query`, whose annotations
say how they are checked. One that returns `Planned` has its writes committed for it, and runs
again if they conflict. The OpenAPI file is generated from the same annotations.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, TypeVar, get_args, get_origin, get_type_hints
from urllib.parse import unquote

from aws_lambda_powertools.event_handler import APIGatewayRestResolver, Response
from aws_lambda_powertools.utilities.typing import LambdaContext
from pydantic import TypeAdapter, ValidationError

from meterline.base.auth import Caller, Needed, Scope
from meterline.base.errors import ApiError, Forbidden, Invalid, NotFound, Refused
from meterline.base.http.body import read_json
from meterline.base.http.idempotency import once
from meterline.base.http.replies import Reply, error_reply, json_reply, json_text
from meterline.base.runtime import Runtime, runtime_of
from meterline.base.storage import Planned, Store, codes, commit
from meterline.base.telemetry import log_failure
from meterline.base.values import exact_json
from meterline.base.values.codes import IdOf
from meterline.base.values.fields import as_invalid, identifier
from meterline.base.values.ids import fingerprint

F = TypeVar("F", bound=Callable[..., Any])

_LISTS = ("by", "event_types", "event_types[]")
"""With `__in`, the query parameters that hold a comma list, which may also be given by repeating them."""


@dataclass(frozen=True)
class Request:
    runtime: Runtime
    caller: Caller
    parameters: Mapping[str, str]
    retry_key: str | None = None
    """The same for each try of a request with an `Idempotency-Key`."""

    @property
    def store(self) -> Store:
        return self.runtime.store

    @property
    def workspace(self) -> str:
        return self.caller.workspace

    def path(self, name: str = "id") -> str:
        try:
            return identifier(unquote(self.parameters[name]))
        except Refused as error:
            raise Invalid(name, str(error)) from None

    def id_of(self, prefix: str, name: str = "id") -> str:
        """For a part of the path that may be a code."""
        return codes.id_of(self.store, self.workspace, prefix, self.path(name))


@dataclass(frozen=True)
class Visit:
    """A request to a public route."""

    path: str
    parameters: Mapping[str, str]


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    scope: Needed | None
    """None makes the route public; its function then takes a `Visit`."""
    status: int
    function: Callable[..., Any]
    other_replies: Mapping[int, type]
    """Error replies that have more than a message."""

    @cached_property
    def hints(self) -> dict[str, Any]:
        return get_type_hints(self.function, include_extras=True)

    @cached_property
    def _inputs(self) -> dict[str, TypeAdapter[Any]]:
        return {name: TypeAdapter(self.hints[name]) for name in ("query", "body") if name in self.hints}

    @cached_property
    def commits(self) -> bool:
        return get_origin(self.hints["return"]) is Planned

    @property
    def idempotent(self) -> bool:
        return self.scope == Scope.ADMIN and self.method != "GET"

    @property
    def body_is_optional(self) -> bool:
        return type(None) in get_args(self.hints["body"])

    def answer(self, event: Mapping[str, Any], context: LambdaContext) -> Reply:
        parameters = event.get("pathParameters") or {}
        if self.scope is None:
            return self._reply(self.function(Visit(event["requestContext"].get("path", ""), parameters)))
        caller = Caller.from_context(event["requestContext"].get("authorizer") or {})
        # The gateway reuses a cached policy on every route, so scopes can only be checked here.
        if not caller.may(self.scope):
            raise Forbidden(f"This key lacks the '{self.scope}' scope; use a key that has it")
        request = Request(runtime_of(context), caller, parameters)
        call = partial(self.function, **self._arguments(event, request))
        headers = {name.lower(): value for name, value in (event.get("headers") or {}).items()}
        if self.idempotent and (key := headers.get("idempotency-key")):
            return self._once(request, event, key, call)
        return self._reply(commit(request.store, partial(call, request)) if self.commits else call(request))

    def _once(
        self, request: Request, event: Mapping[str, Any], key: str, call: Callable[[Request], Any]
    ) -> Reply:
        """A key is for one creation. For anything else, it is for one route and object."""
        whose = "".join(f" {name}={value}" for name, value in sorted(request.parameters.items()))
        body = exact_json.canonical(read_json(event)) if event.get("body") else ""
        query = exact_json.canonical(given) if (given := event.get("queryStringParameters")) else ""
        creates = self.commits and self.status == 201
        scope = () if creates else (self.method, self.path, whose)
        asked = f"{self.path}{whose} {body}{'' if creates else query}"
        request = replace(request, retry_key=fingerprint(request.workspace, key, self.method, asked))

        def plan() -> Planned[tuple[int, str]]:
            writes, result = call(request) if self.commits else ((), call(request))
            reply = self._reply(result)
            return Planned(writes, (reply.status_code, str(reply.body)))

        status, text = once(request.store, request.workspace, key, scope, asked, plan)
        return json_reply(status, text) if text else Response(status, body="")

    def _arguments(self, event: Mapping[str, Any], request: Request) -> dict[str, Any]:
        arguments, id_of = {}, cache(partial(codes.id_of, request.store, request.workspace))
        for name, adapter in self._inputs.items():
            try:
                arguments[name] = (_query if name == "query" else self._body)(adapter, event, id_of)
            except ValidationError as error:
                raise as_invalid(error, name) from None
        return arguments

    def _body(self, adapter: TypeAdapter[Any], event: Mapping[str, Any], id_of: IdOf) -> Any:
        absent = self.body_is_optional and not event.get("body")
        return adapter.validate_python(None if absent else read_json(event), context=id_of)

    def _reply(self, result: object) -> Reply:
        if isinstance(result, Response):
            return result
        return Response(204, body="") if self.status == 204 else json_reply(self.status, json_text(result))


class Api:
    """The routes of one Lambda function. An instance is that function's handler."""

    def __init__(self) -> None:
        self.routes: list[Route] = []
        self._resolver = APIGatewayRestResolver()
        self._resolver.exception_handler(Exception)(_on_error)
        self._resolver.not_found(
            lambda _: error_reply(NotFound("There is no such route; /openapi.json lists them"))
        )

    def route(
        self,
        method: str,
        path: str,
        scope: Needed | None,
        status: int = 200,
        other_replies: Mapping[int, type] | None = None,
    ) -> Callable[[F], F]:
        def register(function: F) -> F:
            route = Route(method, path, scope, status, function, other_replies or {})
            resolver = self._resolver
            self.routes.append(route)
            resolver.route(_literal(path), method)(
                lambda: route.answer(resolver.current_event.raw_event, resolver.lambda_context)
            )
            return function

        return register

    def __call__(self, event: Mapping[str, Any], context: LambdaContext) -> dict[str, Any]:
        # The gateway has matched the route already. Going by its resource rather than by the path
        # keeps stage prefixes and users' text out of the resolver's patterns.
        return self._resolver.resolve({**event, "path": _literal(event["resource"])}, context)


def _query(adapter: TypeAdapter[Any], event: Mapping[str, Any], id_of: IdOf) -> Any:
    """Some clients write an unset parameter as `null`. Where that cannot be its value, it is left out."""
    given = dict(event.get("queryStringParameters") or {})
    for name, values in (event.get("multiValueQueryStringParameters") or {}).items():
        if name in _LISTS or name.endswith("__in"):
            given[name] = ",".join(values)
    given = {name: value for name, value in given.items() if value or "__" in name}
    try:
        return adapter.validate_python(given, context=id_of)
    except ValidationError as error:
        refused = {each["loc"][0] for each in error.errors() if each["loc"]}
    return adapter.validate_python(
        {name: value for name, value in given.items() if value != "null" or name not in refused},
        context=id_of,
    )


def _literal(resource: str) -> str:
    return resource.replace("{", "_").replace("}", "_")


def _on_error(error: Exception) -> Reply:
    if isinstance(error, ApiError):
        return error_reply(error)
    if isinstance(error, RecursionError):
        return error_reply(Invalid("body", "is nested too deeply; flatten it"))
    log_failure("Request failed", error)
    return error_reply(ApiError("Meterline failed to answer; the cause is in the function's log"))
