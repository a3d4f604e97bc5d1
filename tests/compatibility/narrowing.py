"""Finding where an interface offers less than an earlier one did."""

from collections.abc import Iterator

_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "MinValue")
_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties", "MaxValue")


def losses(old, new) -> list[str]:
    return [
        *_routes(old["openapi"], new["openapi"]),
        *_webhooks(old["openapi"], new["openapi"]),
        *_commands(old["commands"], new["commands"]),
        *_parameters(old["parameters"], new["parameters"]),
        *(f"{route} needs another scope" for route, _ in old["scopes"].items() - new["scopes"].items()),
        *(f"the resource {name} is gone" for name, _ in old["resources"].items() - new["resources"].items()),
        *(
            f"{name} is gone from the {kind}"
            for kind in ("outputs", "routes of functions")
            for name in set(old[kind]) - set(new[kind])
        ),
    ]


def _tighter(at, old, new, choices) -> Iterator[str]:
    for bound in (*_LOWER, *_UPPER):
        was, now = old.get(bound), new.get(bound)
        if now is not None and (was is None or (now > was if bound in _LOWER else now < was)):
            yield f"{at} has a tighter {bound}"
    if new.get(choices) and not (old.get(choices) and set(old[choices]) <= set(new[choices])):
        yield f"{at} takes fewer values"


def _commands(old, new) -> Iterator[str]:
    for command, flags in old.items():
        if command not in new:
            yield f"{command} is gone"
            continue
        for flag, now in new[command].items():
            if now["required"] and not flags.get(flag, {}).get("required"):
                yield f"{command} now requires {flag}"
        for flag, was in flags.items():
            at = f"{command} {flag}"
            if not (now := new[command].get(flag)):
                yield f"{at} is gone"
                continue
            yield from _tighter(at, was, now, "choices")
            for trait in ("repeats", "default", "variable"):
                if was[trait] and was[trait] != now[trait]:
                    yield f"{at} differs in: {trait}"
            if was["takes a value"] != now["takes a value"]:
                yield f"{at} differs in: takes a value"


def _parameters(old, new) -> Iterator[str]:
    for name, was in old.items():
        at = f"the parameter {name}"
        if not (now := new.get(name)):
            yield f"{at} is gone"
            continue
        yield from _tighter(at, was, now, "AllowedValues")
        if (was["Type"], was["Default"]) != (now["Type"], now.get("Default")):
            yield f"{at} has another type or default"
    yield from (f"the parameter {name} needs a default" for name in new if "Default" not in new[name])


def _routes(old, new) -> Iterator[str]:
    requests, replies = _Schemas(old, new, replies=False), _Schemas(old, new, replies=True)
    for path, methods in old["paths"].items():
        for method, was in methods.items():
            at = f"{method.upper()} {path}"
            if not (now := new["paths"].get(path, {}).get(method)):
                yield f"{at} is gone"
                continue
            yield from requests.compare(f"{at} query", _as_object(was), _as_object(now))
            if now.get("requestBody", {}).get("required") and not was.get("requestBody", {}).get("required"):
                yield f"{at} now requires a body"
            if body := _json(was.get("requestBody")):
                yield from requests.compare(f"{at} body", body, _json(now.get("requestBody")) or {"type": []})
            for status, reply in was["responses"].items():
                if status not in now["responses"]:
                    yield f"{at} no longer answers {status}"
                elif schema := _json(reply):
                    yield from replies.compare(f"{at} reply", schema, _json(now["responses"][status]) or {})


def _webhooks(old, new) -> Iterator[str]:
    """The first release's document lists none. Its messages are held by its recorded replies."""
    messages = _Schemas(old, new, replies=True)
    for name, was in old.get("webhooks", {}).items():
        at = f"the webhook {name}"
        if now := new["webhooks"].get(name):
            yield from messages.compare(at, *(_json(each["post"]["requestBody"]) for each in (was, now)))
        else:
            yield f"{at} is gone"


def _json(part):
    return (part or {}).get("content", {}).get("application/json", {}).get("schema")


def _as_object(operation):
    parameters = operation["parameters"]
    return {
        "type": "object",
        "properties": {each["name"]: each["schema"] for each in parameters},
        "required": [each["name"] for each in parameters if each.get("required")],
    }


class _Schemas:
    """A request must take all that it took. A reply must give all that it gave, and no new type."""

    def __init__(self, old, new, replies):
        self._old, self._new, self._replies = old, new, replies
        self._open = set()

    def compare(self, at, old, new) -> list[str]:
        pair = (id(old), id(new))
        if pair in self._open:  # a filter holds filters
            return []
        self._open.add(pair)
        olds, news = _alternatives(self._old, old), _alternatives(self._new, new)
        if self._replies:
            tries = [[list(self._one(at, was, now)) for was in olds] for now in news]
        else:
            tries = [[list(self._one(at, was, now)) for now in news] for was in olds]
        self._open.remove(pair)
        return [loss for each in tries for loss in min(each, key=_distance, default=[f"{at} is gone"])]

    def _one(self, at, old, new) -> Iterator[str]:
        wide, narrow = (old, new) if self._replies else (new, old)
        if wide.get("type") not in (None, narrow.get("type")) and (wide["type"], narrow.get("type")) != (
            "number",
            "integer",
        ):
            yield f"{at} has another type"
            return
        if self._replies:
            for name in set(old.get("required", ())) - set(new.get("required", ())):
                yield f"{at}.{name} may now be missing"
        else:
            yield from _tighter(at, old, new, "enum")
            for name in set(new.get("required", ())) - set(old.get("required", ())):
                yield f"{at}.{name} is now required"
            if new.get("additionalProperties") is False and old.get("additionalProperties") is not False:
                yield f"{at} now refuses unknown fields"
            if old.get("default") not in (None, new.get("default", old.get("default"))):
                yield f"{at} has another default"
        for name, schema in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self.compare(f"{at}.{name}", schema, new["properties"][name])
            else:
                yield f"{at}.{name} is gone"
        if "items" in old and "items" in new:
            yield from self.compare(f"{at}[]", old["items"], new["items"])


def _distance(found):
    return bool(found), any(each.endswith("another type") for each in found), len(found)


def _alternatives(document, schema):
    """A default or a bound that stands beside a reference or a choice holds for each alternative."""
    beside = {name: each for name, each in schema.items() if name not in ("$ref", "anyOf")}
    if "$ref" in schema:
        named = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        return _alternatives(document, named | beside)
    if "anyOf" in schema:
        return [each for choice in schema["anyOf"] for each in _alternatives(document, choice | beside)]
    if isinstance(schema.get("type"), list):
        return [{**schema, "type": each} for each in schema["type"]]
    return [{**schema, "enum": [schema["const"]]} if "const" in schema else schema]
