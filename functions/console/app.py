"""Serves the console's files. They hold no data: the console calls the API with the user's own key."""

from pathlib import Path

from aws_lambda_powertools.event_handler import Response

from meterline.base.errors import NotFound
from meterline.base.http.api import Api, Visit
from meterline.base.http.bundle import bundle
from meterline.base.http.replies import Reply

handler = Api()

_STATIC = Path(__file__).with_name("static")
_FILES = {each.name: each for each in _STATIC.rglob("*.*")}
"""By their names alone, as the route has no folders."""
_BUNDLE = "console.js"
"""All the modules in one reply. Asked for singly, they would take more functions than a new account has."""

_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def _text(name: str) -> str:
    if name not in _FILES:
        raise NotFound("The console has no such file")
    return _FILES[name].read_text(encoding="utf-8")


def _module(path: str) -> str:
    return (_STATIC / path).read_text(encoding="utf-8")


def _file(name: str, folder: str = "") -> Reply:
    text = bundle("main.js", _module) if name == _BUNDLE else _text(name).replace("%FOLDER%", folder)
    return Response(200, f"{_TYPES[Path(name).suffix]}; charset=utf-8", text, dict(_HEADERS))


@handler.route("GET", "/console", scope=None)
def get_console(visit: Visit) -> Reply:
    """The web console."""
    # Links are relative, so that they work under any stage prefix or domain.
    return _file("index.html", "" if visit.path.endswith("/") else "console/")


@handler.route("GET", "/console/{file}", scope=None)
def get_console_file(visit: Visit) -> Reply:
    """A script, style sheet or image of the console."""
    return _file(visit.parameters["file"])
