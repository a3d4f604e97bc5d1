"""The routes that need no key."""

from pathlib import Path
from typing import Literal

from meterline.base.http.api import Api, Visit
from meterline.base.http.replies import Reply, json_reply
from meterline.base.values.fields import Model

handler = Api()


class Health(Model):
    status: Literal["ok"] = "ok"


@handler.route("GET", "/health", scope=None)
def get_health(visit: Visit) -> Health:
    """Answers while the API is up."""
    return Health()


@handler.route("GET", "/openapi.json", scope=None)
def get_openapi(visit: Visit) -> Reply:
    """This description of the API."""
    return json_reply(200, Path(__file__).with_name("openapi.json").read_text(encoding="utf-8"))
