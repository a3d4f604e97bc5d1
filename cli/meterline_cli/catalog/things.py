"""What a workspace's catalogue holds, read through the API."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from meterline.base.errors import ApiError
from meterline.base.values.fields import as_invalid
from meterline_cli.catalog.forms import Form, form_of
from meterline_cli.catalog.kinds import KINDS, Kind, Name
from meterline_cli.remote import Remote


@dataclass(frozen=True)
class Thing:
    kind: Kind
    shown: Mapping[str, Any]
    form: Form
    """It refers to others by their code, or by their id if they have none."""
    refers_to: frozenset[Name]

    @property
    def id(self) -> str:
        return str(self.shown["id"])

    @property
    def code(self) -> str | None:
        return self.shown.get("code")

    @property
    def name(self) -> Name:
        return self.kind.prefix, self.code or self.id


class Catalogue:
    """In the order of the kinds, and then oldest first."""

    def __init__(self, things: Iterable[Thing] = ()) -> None:
        self.things = {each.name: each for each in things}
        self.codes = {each.id: each.code for each in self.things.values() if each.code}

    @classmethod
    def read(cls, remote: Remote) -> "Catalogue":
        catalogue = cls()
        for kind in KINDS:
            for shown in remote.each(kind.path, status="all" if kind.has_archive else None):
                catalogue.put(kind, shown)
        return catalogue

    def of(self, kind: Kind) -> list[Thing]:
        return [each for each in self.things.values() if each.kind is kind]

    def put(self, kind: Kind, shown: Mapping[str, Any]) -> Thing:
        refers_to: set[Name] = set()

        def code_of(prefix: str, made_id: str) -> str:
            refers_to.add((prefix, code := self.codes.get(made_id, made_id)))
            return code

        try:
            form = form_of(kind.model.model_validate(shown, context=code_of))
        except ValidationError as error:
            cause = f"This command cannot read the {kind.noun} {shown['id']} ({as_invalid(error)})"
            raise ApiError(f"{cause}; install the release that the server runs") from None
        thing = Thing(kind, shown, form, frozenset(refers_to))
        self.things[thing.name] = thing
        if thing.code:
            self.codes[thing.id] = thing.code
        return thing
