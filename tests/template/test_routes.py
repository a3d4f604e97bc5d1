"""The template, the handlers, the OpenAPI file and the docs describe the same API."""

import json
import re

from meterline_cli import openapi
from meterline_cli.local.template import ROOT, template


def test_the_openapi_file_is_current():
    assert openapi.PATH.read_text() == openapi.document(), "run `make openapi`"


def test_the_template_and_the_handlers_agree():
    wired = {(each.function.name, each.method, each.path, each.public) for each in template().endpoints}
    assert wired == {
        (name, route.method, route.path, route.scope is None) for name, route in openapi.routes()
    }


def test_the_served_openapi_file_lists_the_templates_routes(api):
    paths = api.get("/openapi.json")["paths"]
    listed = {(method.upper(), path) for path, methods in paths.items() for method in methods}
    assert listed == {(each.method, each.path) for each in template().endpoints}


def test_every_reference_in_the_openapi_file_resolves():
    text = openapi.PATH.read_text()
    components = json.loads(text)["components"]
    references = re.findall(r'"\$ref": "([^"]+)"', text)
    assert references
    for reference in references:
        _, _, kind, name = reference.split("/")
        assert name in components[kind]


def test_the_docs_name_every_route():
    docs = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    assert [each.path for each in template().endpoints if each.path not in docs] == []


def test_every_field_has_a_description_and_no_default():
    """A generated client sends a default, and so would undo what a `PUT` should leave."""
    document = json.loads(openapi.PATH.read_text())
    fields = {
        f"{name}.{field}": schema
        for name, model in document["components"]["schemas"].items()
        for field, schema in model.get("properties", {}).items()
    }
    assert [name for name, each in fields.items() if not each["description"] or "default" in each] == []
    operations = [each for methods in document["paths"].values() for each in methods.values()]
    assert [one["name"] for each in operations for one in each["parameters"] if not one["description"]] == []
