"""Making pydantic's schemas fit for people to read and for programs to generate clients from."""

import ast
import inspect
import json
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import BaseModel

from meterline.base.values.fields import Model
from meterline_cli.glossary import MEANINGS

_OPERATORS = {
    "equals": "is this",
    "in": "is one of these, with commas between them",
    "contains": "holds this text, in any letter case",
    "lt": "is below this",
    "lte": "is at most this",
    "gt": "is above this",
    "gte": "is at least this",
}


def models_named(title: str) -> list[type[BaseModel]]:
    return [each for each in _subclasses(Model) if each.__name__ == title]


def _subclasses(model: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for each in model.__subclasses__():
        yield each
        yield from _subclasses(each)


@cache
def _docstrings(model: type) -> dict[str, str]:
    """Read here rather than by pydantic, which would do it at every cold start."""
    try:
        (source,) = ast.parse(inspect.getsource(model)).body
    except (OSError, TypeError):  # a generic model with its arguments filled in
        return {}
    assert isinstance(source, ast.ClassDef)
    return {
        ast.unparse(field.target): str(following.value.value)
        for field, following in pairwise(source.body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(following, ast.Expr)
        and isinstance(following.value, ast.Constant)
    }


def meaning(name: str, *models: type[BaseModel]) -> str:
    field, _, operator = name.partition("__")
    if operator:
        return f"Only rows whose `{field}` {_OPERATORS[operator]}."
    bases = (base for model in models for base in model.__mro__ if issubclass(base, Model))
    own = next((found[name] for base in bases if name in (found := _docstrings(base))), None)
    return " ".join(filter(None, [MEANINGS.get(name), own]))


def described(schema: dict[str, Any], text: str) -> dict[str, Any]:
    """A default goes into the text. A generated client would send it, and so undo what a PUT should leave."""
    parts = [text, schema.get("description", "").rstrip(".") + "." if "description" in schema else ""]
    if (default := schema.get("default")) not in (None, [], {}, ""):
        parts.append(f"By default {json.dumps(default)}.")
    kept = {name: each for name, each in schema.items() if name not in ("default", "title")}
    return kept | {"description": " ".join(filter(None, parts))}


def with_descriptions(schema: dict[str, Any]) -> dict[str, Any]:
    models = models_named(schema.get("title", ""))
    fields = {
        name: described(each, meaning(name, *models)) for name, each in schema.get("properties", {}).items()
    }
    return schema | {"properties": fields} if fields else schema
