"""What users note on customers, products and subscriptions. It is stored and returned, and nothing more."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from meterline.base.errors import Refused
from meterline.base.values import exact_json
from meterline.base.values.fields import utf8

MAX_CUSTOM_BYTES = 32 * 1024


def _custom_properties(value: object) -> object:
    if len(utf8(exact_json.dumps(value))) > MAX_CUSTOM_BYTES:
        raise Refused("is larger than 32 KiB; shorten it")
    return {} if value is None else exact_json.loads(exact_json.dumps(value))


Properties = Annotated[dict[str, Any], BeforeValidator(_custom_properties)]
