"""Nested JSON as the dotted keys of a flat record. Pure.

No value is lost or written over: each ends up under one key, or the object is refused.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeGuard

from meterline.base.errors import Refused
from meterline.base.values.fields import MAX_IDENTIFIER_BYTES

MAX_DEPTH = 16
"""The most steps in a key."""
_MAX_PATH = MAX_IDENTIFIER_BYTES + 32
"""Each member copies the path above it. This one is too long for a property, also less a caller's prefix."""


def flattened(nested: Mapping[str, object], max_properties: int) -> dict[str, object]:
    """`{"usage": {"tokens": 5}}` as `{"usage.tokens": 5}`."""
    flat: dict[str, object] = {}
    for key, value in leaves(nested.items()):
        if len(flat) == max_properties:
            raise Refused(f"has too many properties; send at most {max_properties}, counting id")
        if len(key) > MAX_IDENTIFIER_BYTES:
            raise Refused(f"is longer than {MAX_IDENTIFIER_BYTES} bytes; shorten it", key[:80])
        if key in flat:
            raise Refused("is given twice, as a key with a dot and by nesting; rename one", key)
        if _is_nested(value):
            raise Refused(f"is nested more than {MAX_DEPTH} deep; send only what is metered", key)
        flat[key] = value
    return flat


def leaves(members: Iterable[tuple[str, object]], depth: int = 1) -> Iterator[tuple[str, object]]:
    """Each value with its dotted key, unchecked, for a caller that keeps only some of them.

    A flat array is one value. The members of any other array are numbered from 0: `items.0.qty`.
    An empty object holds no value, so it gives none. What lies past `MAX_DEPTH`, or under a key that is
    too long for any property, stays nested.
    """
    for key, value in members:
        if depth < MAX_DEPTH and _is_nested(value) and (len(key) <= _MAX_PATH or not value):
            inner = value.items() if isinstance(value, dict) else enumerate(value)
            yield from leaves(((f"{key}.{name}", each) for name, each in inner), depth + 1)
        else:
            yield key, value


def _is_nested(value: object) -> TypeGuard[dict[str, object] | list[object]]:
    if isinstance(value, list):
        return any(isinstance(each, dict | list) for each in value)
    return isinstance(value, dict)
