"""Who is calling: workspaces, their keys, and what a key may do."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Final, Literal, Self

PersonalData = Literal["off", "mask", "reject"]

DEFAULT_MAX_PROPERTIES = 25
HIGHEST_MAX_PROPERTIES = 200


class Scope(StrEnum):
    INGEST = "ingest"
    READ = "read"
    ADMIN = "admin"


ANY_SCOPE: Final = "any"
Needed = Scope | Literal["any"]


@dataclass(frozen=True)
class Caller:
    """What the authorizer tells a handler, so that the handler needs no look-up of its own."""

    workspace: str
    scopes: frozenset[str]
    personal_data: PersonalData = "off"
    max_properties: int = DEFAULT_MAX_PROPERTIES

    def may(self, scope: Needed) -> bool:
        enough = set(Scope) if scope == ANY_SCOPE else {scope, Scope.ADMIN}
        return bool(self.workspace and self.scopes & enough)

    def to_context(self) -> dict[str, str]:
        return {
            "workspace": self.workspace,
            "scopes": ",".join(sorted(self.scopes)),
            "personal_data": self.personal_data,
            "max_properties": str(self.max_properties),
        }

    @classmethod
    def from_context(cls, context: Mapping[str, Any]) -> Self:
        return cls(
            context.get("workspace", ""),
            frozenset(context.get("scopes", "").split(",")),
            context.get("personal_data", "off"),
            int(context.get("max_properties", DEFAULT_MAX_PROPERTIES)),
        )
